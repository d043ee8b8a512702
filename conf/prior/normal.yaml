_target_: torch.distributions.Normal
loc: 0.0
scale: 1.0
