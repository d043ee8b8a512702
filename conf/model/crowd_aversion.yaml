# @package _global_
model:
  _target_: mfgtorch.CrowdAversion
  sigma: 1.0
  T: 0.2
  N: 200
