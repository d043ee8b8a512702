# @package _global_
defaults:
  - override /policy: smooth_diagonal

model:
  _target_: mfgtorch.Flocking
  d: 3
  kappa: 2.0
  sigma: 0.5
  T: 1.0
  N: 20
  mean0: 1.0
  var0: 1.0
