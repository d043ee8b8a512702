"""Paths of logit equilibria, for games whose actions are all finite. They reach mixed equilibria."""
