# @package _global_
# 5G PUSCH slots from Sionna's transmitter, on channel=tdl, cdl, uma or umi. It needs the extra
# "sionna". The manual is docs/pusch.md.
link: pusch
antennas: 16
users: 4
pusch:
  layers: 1               # of each user: 1, 2 or 4
  prbs: 24
  mcs: 14                 # or one for each user
  mcs_table: 1
  subcarrier_spacing: 30  # in kHz
  mapping_type: A
  symbols: [0, 14]        # the first OFDM symbol, and their number
  dmrs_type: null         # 1 or 2; null is 1 up to 8 streams
  dmrs_length: null       # 1 or 2 symbols; null is the shortest with a port for each stream
  dmrs_position: 2        # of the first, with mapping type A
  dmrs_additional: 1      # further positions
  dmrs_cdm_groups: null   # without data; null is all, so that a DMRS symbol has no data
  dmrs_ports: null        # one for each stream; null takes the first ones
code:
  iterations: 20          # of the LDPC decoder
  turbo_iterations: 10    # after which a failed block gives its feedback

# Down to timing_offset: a value, a range [from, to] that is drawn in every slot, or a list of such
# lists, one for each user.
channel:
  speed: null             # in m/s; null is at rest
  doppler: null           # the largest shift in Hz, in place of speed
  power_db: 0
  frequency_offset: 0     # in Hz
  timing_offset: 0        # in seconds
  interferers: 0
  inr_db: 0               # each interferer's power over the noise
  normalize: null         # user (a mean power of one in every slot) or none; null is none for tdl
  # Other links keep a pool of drops. Here every slot is a new one.
  bandwidth: null
  subcarriers: null
  drops: null
  seed: null
  cache: null

gmi: true
min_errors: 100           # wrong transport blocks
max_slots: 500
tune_slots: 40
max_vectors: null         # data elements, in place of max_slots
tune_vectors: null
settings:
  sionna_lmmse: {demapping: maxlog}  # as in Sionna's default PUSCHReceiver
