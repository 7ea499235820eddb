name: slot_vmbp
iterations: 2
pilot_iterations: 4
profiles: true
space: true
interference: true
distortion: true
leave_one_out: true
