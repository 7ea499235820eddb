# @package _global_
# A tapped delay line for each user, for link=pusch. It needs the extra "sionna".
antennas: 4
users: 2
channel:
  kind: tdl
  model: A              # A to E, or A10, A30, B100, C60, C300, D10, D30; or one for each user
  delay_spread: 100e-9  # of A to E: a value, a range, or a list of ranges, one for each user
  correlation: low      # of the antennas: low, medium, high, or [at the base station, at the user]
  carrier_frequency: 3.5e9
