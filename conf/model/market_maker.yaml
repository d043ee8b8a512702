# @package _global_
lambda_se: 0.02

model:
  _target_: mfgtorch.MarketMaker
  orders: 3.0
  rivalry: 0.3
  risk: 0.1
  penalty: 0.05
  widest: 4.0
  limit: 5
  start: 3
  T: 2.0
  N: 20
