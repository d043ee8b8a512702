# Begins at `factor` times the temperature, and reaches it after so many outer `iterations`.
annealing:
  _target_: mfgtorch.Annealing
  factor: 10.0
  iterations: 10
