"""The interfaces that a game implements, and one module for each built-in game."""
