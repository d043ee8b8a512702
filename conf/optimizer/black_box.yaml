defaults:
  - step: natural
  - _self_

estimator:
  _target_: mfgtorch.SphereEstimator
  radius: 0.4
  points: 256
  paired: true
  dimension_factor: true
sampling: plain
paths: 2048
max_paths: 16384
double_every: 4
warm_up: true
restart: false
average: true
