# @package _global_
defaults:
  - override /entropy: none

model:
  _target_: mfgtorch.Congestion
  d: 50
  gamma: 1.0
  T: 1.0
  N: 32
