"""Dynamic programming on a grid, for one or two state coordinates. No other solver imports it.

Arrays here are NumPy's, with coordinates on the first axis and the grid's cells on the last.
"""
