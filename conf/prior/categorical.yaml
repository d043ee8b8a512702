_target_: torch.distributions.Categorical
probs: [0.5, 0.5]  # one for each finite action
