# @package _global_
defaults:
  - override /entropy: none

model:
  _target_: mfgtorch.Huggett
  discount: 0.05
  risk_aversion: 2.0
  limit: -0.15
  incomes: [0.1, 0.2]
  rates: [[0.0, 1.2], [1.2, 0.0]]
  wealth: 0.15
  dt: 0.25
