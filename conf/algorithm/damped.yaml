_target_: mfgtorch.BestResponses
rule:
  _target_: mfgtorch.Damped
  weight: 0.5
