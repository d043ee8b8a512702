# @package _global_
defaults:
  - override /policy: constant_gain

model:
  _target_: mfgtorch.LinearQuadratic
  A: 2.0
  B: 3.0
  D: 2.0
  Q: 3.0
  Q_bar: 2.0
  T: 0.1
  N: 5
  mean0: 0.1
  var0: 0.99
  initial_belief: 0.0
