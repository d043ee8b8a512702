# Lines 3 to 10 of Algorithm 1, with the paper's r, n and step. It diverges on the paper's game.
defaults:
  - step: sgd
  - _self_

estimator:
  _target_: mfgtorch.SphereEstimator
  radius: 0.01
  points: 50
  paired: false
  dimension_factor: false
sampling: plain
paths: 1
max_paths: 1
double_every: 4
warm_up: false
restart: true
average: false
