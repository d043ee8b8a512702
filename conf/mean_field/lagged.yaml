_target_: mfgtorch.Lagged
