# @package _global_
defaults:
  - override /entropy: none

model:
  _target_: mfgtorch.Aiyagari
  discount: 0.05
  risk_aversion: 2.0
  limit: 0.0
  incomes: [1.0, 2.0]
  rates: [[0.0, 0.3333333333333333], [0.3333333333333333, 0.0]]
  wealth: 0.3
  dt: 0.25
  productivity: 0.1
  share: 0.3333333333333333
  depreciation: 0.05
  labour: 1.5
