_target_: mfgtorch.NewtonStep
rate: 0.8
decay_steps: null
