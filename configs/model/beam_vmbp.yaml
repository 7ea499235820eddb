name: beam_vmbp
paths: null       # 16, or fewer on easy channels; a number fixes the width, unless max_paths is given too
max_paths: null   # 4096, or paths
training_paths: 4
look_ahead: crowded
way_back: true
weighing: true
cautious: true
by_axis: true
shared_gain: true
hidden_units: 12
