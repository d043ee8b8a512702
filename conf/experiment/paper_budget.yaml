# @package _global_
# The default method on the paper's 200,000 trajectories:
# 13 parameter vectors x 4 steps x (120 + 240 + 480 + 960 + 1920) paths = 193,440.
outer_iterations: 20
inner_steps: 1
optimizer:
  paths: 120
  max_paths: 1920
