# @package _global_
defaults:
  - override /entropy: none

model:
  _target_: mfgtorch.Portfolio
  mu: 0.1
  nu: 0.2
  sigma: 0.3
  theta: 0.5
  delta: 1.0
  sd0: 0.3
  T: 1.0
  N: 10
