# @package _global_
# Searches the ranges given on the command line for the least `objective`. Needs the `optuna` extra.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    max_failure_rate: 1.0
    sampler:
      seed: 0  # so that a continued search replays its finished trials
