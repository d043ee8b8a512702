# @package _global_
entropy: tsallis
lambda_se: 1.0
lambda_ce: 0.0
q: 2.0
