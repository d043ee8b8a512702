_target_: mfgtorch.SmoothPolicy
knots: 6
diagonal: false
initial_variance: 0.25
