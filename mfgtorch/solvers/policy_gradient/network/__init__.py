"""The network route: pathwise policy gradient that finds its own units, batch, step and end."""
