# @package _global_
antennas: null
users: null
channel:
  kind: mixed
  antenna_range: [16, 256]
  load_range: [0.06, 0.5]
  power_spread_db: 20
