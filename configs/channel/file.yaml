# @package _global_
antennas: null  # the file's
users: null     # all of a stored matrix's live users, or 16 from a pool of single users
channel:
  kind: file
  path: null              # a file or a glob
  variable: null          # such as H, run.H, "H{2}", "user(3).h" or sample_*/H
  imag_variable: null
  dtype: null             # the NumPy type of a raw binary file
  select: null            # a slice of the stored axes, such as "0:1000,:,:"
  shape: null             # new axes for the values; one length may be -1
  axes: null              # a letter an axis: n antenna, k user, r realisation, c real and imaginary part
  normalize: unit         # unit, relative (the users' relative powers are kept) or none
  split: [0.6, 0.1, 0.3]  # training, validation, evaluation; null uses the whole file for each
  split_axis: null        # the axis, counted from 0, that the split cuts; null is the first r
  shuffle: false          # shuffle the realisations before the split
  max_bytes: 2147483648
