# @package _global_
defaults:
  - override /entropy: none

model:
  _target_: mfgtorch.CuckerSmale
  beta: 0.5
  kappa: 2.0
  sigma: 0.3
  T: 2.0
  N: 10
