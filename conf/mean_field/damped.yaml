_target_: mfgtorch.Damped
weight: 0.5
