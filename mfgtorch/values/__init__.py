"""Functions of the state that can be averaged over noise: fitted to samples, or tabulated."""
