# @package _global_
# Of the shipped checkpoints, only this one is trained for unseen channels.
detectors: [lmmse, ep, gamp, vep, kbest, vmbp, general/gram_vmbp]
