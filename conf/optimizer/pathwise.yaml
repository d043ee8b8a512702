defaults:
  - step: natural
  - _self_

estimator:
  _target_: mfgtorch.PathwiseEstimator
sampling: importance
paths: 256
max_paths: 2048
double_every: 8
warm_up: true
restart: false
average: true
