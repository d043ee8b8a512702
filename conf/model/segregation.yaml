# @package _global_
lambda_se: 0.05

model:
  _target_: mfgtorch.Populations
  red:
    _target_: mfgtorch.Segregation
    other: blue
    lean: -0.1
    aversion: 1.0
    crowding: 0.1
    sigma: 0.3
    T: 2.0
    N: 20
  blue:
    _target_: mfgtorch.Segregation
    other: red
    lean: 0.1
    aversion: 1.0
    crowding: 0.1
    sigma: 0.3
    T: 2.0
    N: 20
