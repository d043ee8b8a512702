"""Functions of the state fitted to samples: the fit, and the choice of its features."""
