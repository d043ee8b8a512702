"""One run's life: describe it, check its limits, start, interrupt and finish it."""
