# @package _global_
# A 5G LDPC codeword for each user. It needs the extra "sionna".
link: coded
code:
  length: 1152          # n; a user of fewer bits a symbol than others has a shorter codeword
  rate: 0.75
  iterations: 20        # of the decoder, after the last detection
  turbo_iterations: 10  # before each turbo pass
  interleaver: random   # random, or 5g for the bit interleaver of TS 38.212
  decoder: null         # compiled or sionna; null is compiled, or what a resumed sweep began with
