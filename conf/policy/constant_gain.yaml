_target_: mfgtorch.ConstantGainPolicy
initial_gain: 0.5
initial_gain_sd: 1.0
initial_sigma: 0.5
initial_sigma_sd: 0.1
logarithmic: true
