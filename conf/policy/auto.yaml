# @package _global_
# Setting a key that reads `auto` here or under `optimizer` selects policy gradient instead,
# with the game's parametric policy.
defaults:
  - override /optimizer: auto

policy:
  _target_: mfgtorch.AutoPolicy
  diagonal: auto
  initial_variance: auto
  width: auto
  depth: auto
  knots: auto
