defaults:
  - default

template: |
  Count the errors of MIMO detectors on the same draws, and write a table and plots to OUTPUT_DIR.

  Usage: vmbp-evaluate [KEY=VALUE ...]      (python evaluate.py in a checkout)

  Examples:
    vmbp-evaluate experiment=aoa_medium
    vmbp-evaluate checkpoint=runs/a/best.ckpt
    vmbp-evaluate constellation=16qam 'detectors=[lmmse,general/beam_vmbp]' 'snr_db=range(14,24,2)'
    vmbp-evaluate link=coded channel=uma constellation=16qam turbo_passes=1 'snr_db=[10,11,12]'
    vmbp-evaluate experiment=pusch_uma turbo_passes=2

  Main keys:
    experiment=NAME       a link, with its SNRs and tuned baselines
    channel=NAME          another channel, with channel.* keys; antennas=N and users=K size it
    constellation=NAME    8psk, qpsk, 16qam, 64qam, 16apsk and so on; or [qpsk,64qam,...], one for each user
    'detectors=[...]'     names (lmmse, vep, kbest, sphere, sionna:ep), checkpoints
                          (general/beam_vmbp, a path), or {name:kbest,paths:16,label:narrow}
    checkpoint=FILE       sweep it on its training link (a receiver on pusch_uma), with baselines
    'snr_db=[...]'        or ebno_db
    min_errors=N          a point stops at so many errors, or at max_vectors=N
    link=coded            a 5G LDPC code and BLER, with code.length, code.rate and turbo_passes
    distortion_var=D      transmitter distortion, as the EVM squared
    link=pusch            5G slots with pilots, for receivers too, with pusch.layers, pusch.prbs,
                          pusch.mcs and max_slots; see docs/pusch.md
    gmi=true              also score the LLRs
    tune=true             tune the baselines for this link, on validation draws
    output_dir=FOLDER     resume=true goes on with the sweep in it, or starts it

  Experiments: rayleigh, rayleigh_32psk, rayleigh_64psk, iid_16qam, iid_64qam, aoa_low, aoa_medium,
    aoa_high, aoa_random, overloaded, imperfect_csi, general, and with Sionna pusch_tdl, pusch_tdla,
    pusch_uma, pusch_massive
  Channels: rayleigh, rayleigh_raw, iid, kronecker, rician, aoa_low, aoa_medium, aoa_high,
    aoa_random, mixed, file, and with Sionna uma, umi, cdl, and for link=pusch tdl

  --cfg job prints every key, and --hydra-help the launcher's flags. The manual is docs/evaluation.md.
