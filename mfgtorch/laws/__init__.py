"""Action laws: their moments, densities, entropies, samples and quadrature nodes."""

from mfgtorch.laws.gaussian import Gaussian
from mfgtorch.laws.quadrature import cubature

__all__ = ["Gaussian", "cubature"]
