# @package _global_
# A residual network that tunes itself. Setting `knots`, `initial_variance` or a key under
# `optimizer` selects the small network instead.
defaults:
  - override /optimizer: auto

policy:
  _target_: mfgtorch.NeuralPolicy
  width: auto
  depth: auto
  knots: auto
  initial_variance: auto
  features: auto
