defaults:
  - common
  - _self_
  - channel: rayleigh
  - link: uncoded
  - experiment: rayleigh
  - optional channel_recipe: ${channel}/evaluate
  - optional link_recipe: ${link}
  - override hydra/help: evaluate
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

output_dir: runs/evaluate/${now:%Y-%m-%d_%H-%M-%S_%f}
checkpoint: null              # a checkpoint, or a list of them, to add to `detectors`
trust: null                   # import paths of your own detector classes
default_detectors: null       # internal: marks `detectors` as the default, from which unsuited ones are dropped

# Each detector and point stops at whichever comes first.
min_errors: 200
max_vectors: 20000
iteration_max_vectors: 10000  # a lower cap for the counts by iteration, which run in torch
max_reuse: 64                 # a long sweep works up to this many vectors a channel

distortion_var: 0             # D, or a list; each transmitter sends x + CN(0, D)
gmi: false                    # also read the LLRs, and report the GMI per bit
turbo_passes: 0               # with link=coded or pusch: the detections after the first
plots: true                   # false writes only the tables, which suits shards
compiled: true                # false forces the torch path
tune: false                   # choose the baselines' settings on validation draws
tune_vectors: 2000            # for each setting and point
shard: null                   # a number picks that shard's draws and writes to output_dir/shard-N
