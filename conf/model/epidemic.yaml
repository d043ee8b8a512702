# @package _global_
lambda_se: 0.01

model:
  _target_: mfgtorch.Epidemic
  contagion: 0.35
  recovery: 0.1
  caution: 0.6
  effort: 0.1
  infected: 0.01
  T: 100.0
  N: 50
