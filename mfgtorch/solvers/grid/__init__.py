"""The grid: dynamic programming on the cells of a mesh, or on the states of a finite game.

Each layer uses only those before it:

- `flow` and `laws`: masses and action laws as tables, and the crowds that a game reads of them.
- `step`: the best law given the next value (`search`), the next value's mean, and the next mass.
- `horizon`: flows, values and best responses, over N steps or without an end.
- `mdp` and `exploitability`: those for all populations together.
- `equilibrium`: strategies that drive a residual to 0. `meshes`: where the cells must be.
- `solver`: the one Lightning module.

Tables are NumPy's. Their last axis runs over sites, which are the cells of one step after another.
"""
