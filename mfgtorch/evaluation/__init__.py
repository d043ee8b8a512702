"""How good a policy is. Nothing here feeds back into training."""
