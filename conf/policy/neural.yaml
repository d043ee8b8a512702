# @package _global_
defaults:
  - override /optimizer: pathwise

policy:
  _target_: mfgtorch.NeuralPolicy
  width: 16
  depth: 1
  knots: 6
  initial_variance: 0.25
