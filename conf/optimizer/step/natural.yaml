_target_: mfgtorch.NaturalStep
rate: 0.5
decay_steps: 10.0
