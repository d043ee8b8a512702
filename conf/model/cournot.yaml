# @package _global_
lambda_se: 0.01

model:
  _target_: mfgtorch.Cournot
  rivalry: 1.0
  sigma: 0.2
  discount: 0.3
  low: 0.2
  high: 1.2
  T: 5.0
  N: 25
