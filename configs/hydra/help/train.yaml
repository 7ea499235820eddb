defaults:
  - default

template: |
  Train a MIMO detector, and keep the one that validates best as OUTPUT_DIR/best.ckpt.

  Usage: vmbp-train [KEY=VALUE ...]      (python train.py in a checkout)

  Examples:
    vmbp-train model=gram_vmbp experiment=aoa_medium output_dir=runs/a
    vmbp-train model=gram_vmbp experiment=aoa_medium output_dir=runs/a resume=true
    vmbp-train model=gram_vmbp constellation=16qam channel=file channel.path=mine.mat users=8
    vmbp-train -m model=gram_vmbp learning_rate=0.01,0.03      one job for each value

  Main keys:
    model=NAME            the detector; model.iterations=12 and the like set its arguments
    experiment=NAME       a link, with a recipe for the model where one ships
    channel=NAME          another channel, with channel.* keys; antennas=N and users=K size it
    constellation=NAME    8psk, qpsk, 16qam, 64qam, 16apsk and so on; or [qpsk,64qam,...], one for each user
    'snr_db=[LOW,HIGH]'   the range that is trained on
    trainer.max_steps=N   trainer.* is any argument of Lightning's Trainer
    init_from=CHECKPOINT  fine-tune a file, or a shipped one such as general/gram_vmbp
    output_dir=FOLDER     resume=true goes on with the run in it, or starts it
    seed=N

  Experiments: rayleigh, rayleigh_32psk, rayleigh_64psk, iid_16qam, iid_64qam, aoa_low, aoa_medium,
    aoa_high, aoa_random, overloaded, imperfect_csi, general
  Channels: rayleigh, rayleigh_raw, iid, kronecker, rician, aoa_low, aoa_medium, aoa_high,
    aoa_random, mixed, file, and with Sionna uma, umi, cdl
  Models: vmbp, gram_vmbp, beam_vmbp, joint_vmbp, joint_gram_vmbp, oampnet, mmnet, custom,
    and the receiver slot_vmbp, which takes experiment=general
  For vmbp-evaluate alone: pusch_tdl, pusch_tdla, pusch_uma, pusch_massive, and channel=tdl

  --cfg job prints every key, and --hydra-help the launcher's flags. The manual is docs/training.md.
