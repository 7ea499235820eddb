defaults:
  - common
  - _self_
  - channel: rayleigh
  - model: vmbp
  - experiment: rayleigh
  # What suits this model on this experiment, and then on this channel.
  - optional recipe: ${experiment}/${model}
  - optional channel_recipe: ${channel}/${model}
  - override hydra/help: train
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: runs/train/${now:%Y-%m-%d_%H-%M-%S_%f}
init_from: null           # a checkpoint to fine-tune; it brings the model.* arguments that you do not set

# In training, a list of snr_db, block_length or csi_error_var stands for its whole range.
batch_size: 256           # vectors per step and rank
learning_rate: 0.03       # the peak of a one-cycle schedule for Adam
loss_knee: 1              # k in k·log(1 + cross-entropy/k)
inner_loss: 0.3           # weight of the inner layers' loss, which fades out by half-way
hard_mining: 1            # draw this many times the vectors, and train on the wrong ones first
calibration_steps: 3000   # for the soft output, which is fitted last; at most 4 per training step
validation_vectors: 4096  # at each validation point
constellations: null      # a list to train on in turn; snr_db is shifted to keep point spacing over noise
prior_share: 0            # the share of batches that come with a decoder's priors

# Any argument of Lightning's Trainer.
trainer:
  max_steps: 1000
  val_check_interval: 100
  check_val_every_n_epoch: null
  num_sanity_val_steps: 0
  gradient_clip_val: 0.02
  log_every_n_steps: 5
  enable_model_summary: false
