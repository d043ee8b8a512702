"""An equilibrium on a grid, to first order: its derivatives, and whether it is stable."""
