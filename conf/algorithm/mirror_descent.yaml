_target_: mfgtorch.MirrorDescent
rate: null  # null chooses its own
