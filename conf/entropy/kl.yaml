# @package _global_
defaults:
  - /prior: normal

entropy: kl
lambda_se: 1.0
lambda_ce: 0.0
