name: gram_vmbp
iterations: 10
damping: 0.6
pull: true
onsager: true
residual_variance: true
