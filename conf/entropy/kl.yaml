# @package _global_
defaults:
  - override /prior: normal

entropy: kl
lambda_se: 1.0
lambda_ce: 0.0
