_target_: mfgtorch.LinearPolicy
diagonal: false
initial_variance: 0.25
