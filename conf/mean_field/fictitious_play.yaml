_target_: mfgtorch.FictitiousPlay
