name: beam_vmbp
paths: 16
training_paths: 4
look_ahead: true
way_back: true
weighing: true
