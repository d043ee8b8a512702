"""One population's decision problem in given crowds: over N steps, or without an end."""
