# @package _global_
antennas: null  # the file's
users: null     # all of a stored matrix's, or 16 from a pool of single users
channel:
  kind: file
  path: null              # a file or a glob
  variable: null
  imag_variable: null
  axes: null              # a letter an axis: n antenna, k user, r realisation, c real and imaginary part
  normalize: unit         # unit, relative (the users' relative powers are kept) or none
  split: [0.6, 0.1, 0.3]  # training, validation, evaluation; null uses the whole file for each
  shuffle: false          # shuffle the realisations before the split
  max_bytes: 2147483648
