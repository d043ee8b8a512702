# @package _global_
entropy: none
lambda_se: 0.0
lambda_ce: 0.0
