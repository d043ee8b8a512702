"""Paths of logit equilibria, for games with finite actions. They reach mixed equilibria."""
