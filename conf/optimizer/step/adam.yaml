_target_: mfgtorch.AdamStep
rate: 0.05
decay_steps: 50.0
