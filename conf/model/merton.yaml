# @package _global_
defaults:
  - override /entropy: none

model:
  _target_: mfgtorch.Merton
  mu: 0.08
  nu: 0.15
  sigma: 0.2
  theta: 0.6
  gamma: 3.0
  sd0: 0.5
  T: 2.0
  N: 8
