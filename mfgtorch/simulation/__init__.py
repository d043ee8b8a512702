"""Noise sources, and batched rollouts of one agent or of a population."""
