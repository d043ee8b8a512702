"""The two learners, the mean-field update, and what lets a run stop and resume."""
