# Whatever suits the policy: none for policy=auto, which is learned without one.
defaults:
  - _self_
  - step: null

estimator:
  _target_: auto
  radius: auto
step:
  _target_: auto
  rate: auto
  decay_steps: auto
sampling: auto
paths: auto
max_paths: auto
double_every: auto
warm_up: auto
restart: auto
average: auto
