name: oampnet
iterations: 10
