# @package _global_
# What link=pusch sets whatever the experiment.
iteration_snr_db: null
detectors:
  - general/slot_vmbp
  - sionna:lmmse
  - general/beam_vmbp
  - {name: general/beam_vmbp, estimator: lmmse}
  - perfect_csi:general/beam_vmbp
