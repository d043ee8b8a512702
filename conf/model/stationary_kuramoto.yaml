# @package _global_
lambda_se: 0.1

model:
  _target_: mfgtorch.StationaryKuramoto
  kappa: 2.0
  sigma: 1.0
  discount: 0.5
  bias: 0.4
  dt: 0.1
