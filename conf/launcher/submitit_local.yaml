# @package _global_
# Tries out the SLURM route on this machine, with all jobs at once. Needs the `submitit` extra.
defaults:
  - override /hydra/launcher: submitit_local

hydra:
  launcher:
    timeout_min: 60
