_target_: mfgtorch.BestResponses
rule:
  _target_: mfgtorch.FictitiousPlay
