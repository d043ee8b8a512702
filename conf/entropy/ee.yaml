# @package _global_
entropy: ee
lambda_se: 1.0
lambda_ce: 0.5
