# Stops once the solver's own error estimate has not fallen for `patience` outer iterations.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: outer/error_estimate
  mode: min
  patience: 10
  min_delta: 0.0
