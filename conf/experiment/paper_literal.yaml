# @package _global_
# Algorithm 1 with the paper's r, eta, n, I, K and restarts, and only its signs mended.
defaults:
  - override /optimizer: one_point
  - override /mean_field: lagged

outer_iterations: 10
inner_steps: 400
policy:
  logarithmic: false
