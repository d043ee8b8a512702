_target_: mfgtorch.GradientStep
rate: 0.05
decay_steps: null
