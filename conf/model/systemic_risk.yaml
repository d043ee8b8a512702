# @package _global_
defaults:
  - override /policy: linear

model:
  _target_: mfgtorch.SystemicRisk
  a: 1.0
  q: 1.0
  epsilon: 10.0
  c: 1.0
  sigma: 1.0
  rho: 0.0
  T: 1.0
  N: 20
  mean0: 0.0
  var0: 4.0
