# @package _global_
defaults:
  - override /policy: linear

model:
  _target_: mfgtorch.PriceImpact
  c_alpha: 1.0
  c_x: 2.0
  c_g: 0.3
  gamma: 1.0
  sigma: 0.5
  T: 1.0
  N: 20
  mean0: 1.0
  var0: 0.25
