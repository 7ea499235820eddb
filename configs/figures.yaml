# The paper's simulated figures. Each panel is one evaluation, given by its overrides.
# The seventh figure, the operation counts, needs no simulation.
quick: [max_vectors=64, min_errors=10]
full: [min_errors=400, min_channels=32]

figures:
  ser_by_iteration:
    by_iteration: true
    panels:
      - - experiment=rayleigh
        - snr_db=16
        - detectors=[sphere,vmbp,gamp,ep,vep,rayleigh/vmbp,rayleigh/gram_vmbp,rayleigh/oampnet,rayleigh/mmnet]
        - max_vectors=60000
        - iteration_max_vectors=60000

  rayleigh:
    panels:
      - [experiment=rayleigh, iteration_snr_db=null, max_vectors=100000]
      - [experiment=rayleigh_32psk, iteration_snr_db=null, max_vectors=100000]
      - [experiment=rayleigh_64psk, iteration_snr_db=null, max_vectors=100000]

  correlated:
    panels:
      - [experiment=aoa_low, iteration_snr_db=null, max_vectors=20000]
      - [experiment=aoa_medium, iteration_snr_db=null, max_vectors=40000]
      - [experiment=aoa_high, iteration_snr_db=null, max_vectors=40000]

  overloaded_by_iteration:
    by_iteration: true
    panels:
      - - experiment=overloaded
        - snr_db=16
        - iterations=30
        - max_vectors=512
        - >-
          detectors=[{name:vmbp,damping:1.0},{name:vmbp,damping:0.8},{name:ep,damping:1.0},
          {name:ep,damping:0.75},{name:gamp,damping:1.0},{name:gamp,damping:0.8},
          overloaded/vmbp,overloaded/gram_vmbp]

  overloaded:
    panels:
      - - experiment=overloaded
        - iteration_snr_db=null
        - max_vectors=1024
        - >-
          detectors=[lmmse,ep,gamp,vep,kbest,vmbp,{name:vmbp,damping:1.0},
          overloaded/vmbp,overloaded/gram_vmbp]

  imperfect_csi:
    panels:
      - [experiment=imperfect_csi, max_vectors=3200]
