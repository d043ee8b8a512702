"""One time step of one population, or several at once: on a mesh, or on a finite game's tables."""
