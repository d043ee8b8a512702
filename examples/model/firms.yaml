_target_: mfgtorch.Environment
env: {_target_: firms.Firms, count: 1000, demand: 3.0}
T: 1.0
N: 10
