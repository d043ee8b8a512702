# @package _global_
# The outer structure of Algorithm 1 (K = 10, restarts, a lagged population) around the default
# estimator and step, so that the paper's figures can be drawn at all.
defaults:
  - override /mean_field: lagged

outer_iterations: 10
inner_steps: 20
optimizer:
  restart: true
  paths: 1024
  max_paths: 1024
