"""Fitted Q-iteration on observed steps: the solver for black boxes and environments."""
