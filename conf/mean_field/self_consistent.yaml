_target_: mfgtorch.SelfConsistent
