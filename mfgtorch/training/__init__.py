"""Algorithm 1: the inner loop, the mean-field update, and what lets a run stop and resume."""
