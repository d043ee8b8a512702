"""The four solvers. They call a game's functions, and never read its coefficients."""
