# @package _global_
defaults:
  - override /entropy: none

goal: planner

model:
  _target_: mfgtorch.Anarchy
  A: 1.0
  A_bar: 1.0
  Q: 1.0
  Q_bar: 1.0
  S: 1.0
  sigma: 1.0
  mean0: 1.0
  sd0: 0.2
  T: 1.0
  N: 50
