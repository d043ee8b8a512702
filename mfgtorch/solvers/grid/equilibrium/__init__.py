"""Strategies that find an equilibrium on given meshes. Each serves every game that it can state."""
