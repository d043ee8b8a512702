# @package _global_
defaults:
  - override /entropy: none

model:
  _target_: mfgtorch.Quadcopters
  shyness: 2.0
  pillar: 6.0
  sigma: 0.0
  T: 3.0
  N: 12
