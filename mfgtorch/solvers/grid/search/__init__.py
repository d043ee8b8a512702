"""The best action law at each site of a mesh, by the cheapest search that is right for it."""
