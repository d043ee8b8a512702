# @package _global_
lambda_se: 0.05

model:
  _target_: mfgtorch.Evacuation
  door: 0.3
  hurry: 1.0
  jam: 0.5
  trapped: 1.0
  sigma: 0.3
  T: 1.5
  N: 15
