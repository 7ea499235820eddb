name: joint_gram_vmbp
iterations: 12
damping: 0.8
pull: true
onsager: true
residual_variance: true
