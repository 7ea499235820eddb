# @package _global_
# Of the shipped checkpoints, only these are trained for unseen channels.
detectors: [lmmse, ep, gamp, vep, kbest, vmbp, general/gram_vmbp, general/beam_vmbp]
