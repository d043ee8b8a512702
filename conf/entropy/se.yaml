# @package _global_
entropy: se
lambda_se: 1.0
lambda_ce: 0.0
