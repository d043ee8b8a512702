"""Fitted value iteration on sampled states: the solver of `policy=auto` for a `Game`."""
