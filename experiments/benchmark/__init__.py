"""mfgtorch beside its peers, in one run on one machine. It needs the `benchmark` extra."""
