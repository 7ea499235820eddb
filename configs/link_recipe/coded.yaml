# @package _global_
# What link=coded sets whatever the experiment.
block_length: 24        # a codeword meets a new channel every so many vectors
iteration_snr_db: null
min_errors: 100         # wrong codewords
max_vectors: 30000
tune_vectors: 4000
detectors: [general/beam_vmbp, lmmse, vep, sionna:lmmse, sionna:ep, sionna:kbest, sionna:mmse_pic]
