"""The learner of `policy=auto`: backward sweeps with fitted values, on sampled states."""
