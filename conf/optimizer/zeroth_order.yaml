defaults:
  - step: newton
  - _self_

estimator:
  _target_: mfgtorch.CoordinateEstimator
  radius: 0.01
sampling: importance
paths: 256
max_paths: 131072
double_every: 4
warm_up: true
restart: false
average: true
