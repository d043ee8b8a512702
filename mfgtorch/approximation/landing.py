"""A Gaussian step, as a mixture of steps that are Gaussian in the cells of a mesh of lines.

Two kinds of step are not so already. Where the coordinates' noises are correlated, the part that
they share is integrated by quadrature. So is most of the noise along a stretched axis, and the rest
is then too narrow for the stretching to skew it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from mfgtorch.approximation.axes import Stretched
from mfgtorch.approximation.basis import Jet
from mfgtorch.approximation.mesh import Mesh, cartesian
from mfgtorch.arrays import Array

# Along a stretched axis the nodes grow like the root of the cells, so that a finer mesh shows their
# error too. They leave `_LEFT` over their number of the variance; less would show beside a jump.
_NODES = 0.6
_LEFT = 2.5
_FAINT = 0.05  # a deviation, in cells, that is too small to take a difference over


@cache
def gauss_hermite(count: int) -> tuple[Array, Array]:
    """Return the Gauss-Hermite nodes and weights for the standard normal law."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class Landing(NamedTuple):
    """J steps for each of m points. `place` is [d, J m], and `spread` [d, J m or 1] is in cells².

    The next three are derivatives by the step's mean, of which `rate` is at least [d, 1].
    """

    weights: Array  # [J]
    place: Array
    spread: Array
    rate: Array  # of the place
    curvature: Array | None = None  # of the place
    widening: Array | None = None  # the rate of the spread
    nodes: Array | None = None  # [d, J], along the stretched axes
    deviation: Array | None = None  # [d, m or 1], which those nodes stand for

    @staticmethod
    def of(mesh: Mesh, x: Array, variance: Array, slopes: bool) -> "Landing":
        """Split the steps to N(`x`, `variance`). A further row of that is a covariance.

        The derivatives are only right with `slopes`.
        """
        weights = np.ones(1)
        if not mesh.dim:
            return Landing(weights, x, x, x)
        count = x.shape[1]
        if len(variance) > len(x):
            weights, x, variance = _unsheared(x, variance)

        stretched = [i for i, axis in enumerate(mesh.axes) if isinstance(axis, Stretched)]
        noisy = [i for i in stretched if variance[i].any()]
        nodes = deviation = None
        if noisy:
            sizes = [round(_NODES * n**0.5) if i in noisy else 1 for i, n in enumerate(mesh.shape)]
            nodes, shares = map(cartesian, zip(*map(gauss_hermite, sizes), strict=True))
            taken = np.array([[(n > 1) * max(1 - _LEFT / n, 0.5)] for n in sizes]) * variance
            deviation = np.sqrt(np.maximum(taken, 0))
            x = (x[:, None] + nodes[..., None] * deviation[:, None]).reshape(mesh.dim, -1)
            variance = _repeated(variance - taken, nodes.shape[1])
            nodes = nodes.repeat(len(weights), 1)
            deviation = deviation[:, :count]
            weights = np.outer(shares.prod(0), weights).ravel()

        spread = variance / mesh.width**2
        landing = Landing(
            weights, mesh.place(x), spread, 1 / mesh.width, None, None, nodes, deviation
        )
        if noisy or (stretched and slopes):
            return landing._stretched(mesh, x, variance, noisy, slopes)
        return landing

    def mixed(self, values: Array) -> Array:
        """Average `values` [..., J m] over the J steps."""
        count = len(self.weights)
        if count == 1:
            return values
        return self.weights @ values.reshape(*values.shape[:-1], count, -1)

    def chained(self, jet: Jet[Array]) -> Jet[Array]:
        """Turn each step's derivatives by its place into the mixture's by its mean."""
        gradient = jet.gradient * self.rate
        hessian = jet.hessian * (self.rate * self.rate[:, None])
        if self.curvature is not None and self.widening is not None:
            gradient += 0.5 * jet.hessian.diagonal().T * self.widening  # by the heat equation
            for i, term in enumerate(jet.gradient * self.curvature):
                hessian[i, i] += term
        hessian = self.mixed(hessian)

        if self.nodes is not None and self.deviation is not None:
            # Stein's identity needs no third derivative, which the chain rule would.
            for i in np.flatnonzero(self.nodes.any(1)).tolist():
                steps = gradient[i].reshape(len(self.weights), -1)
                stein = (self.weights * self.nodes[i]) @ steps / (self.deviation[i] + 1e-300)
                wide = self.deviation[i] * self.rate[i, : len(stein)] > _FAINT
                hessian[i, i] = np.where(wide, stein, hessian[i, i])
        return Jet(self.mixed(jet.value), self.mixed(gradient), hessian)

    def _stretched(
        self, mesh: Mesh, x: Array, variance: Array, noisy: list[int], slopes: bool
    ) -> "Landing":
        """Match the mean and the variance of each step's place, along the stretched axes."""
        rate = self.rate + np.zeros(x.shape)
        curvature = np.zeros(x.shape)
        widening = np.zeros(x.shape)
        spread = self.spread + np.zeros(x.shape) if noisy else self.spread
        for i, axis in enumerate(mesh.axes):
            if i in noisy:
                nodes, weights = gauss_hermite(3)
                points = x[i] + nodes[:, None] * np.sqrt(np.maximum(variance[i], 0))
                places = axis.place(points)
                self.place[i] = weights @ places
                gaps = places - self.place[i]
                spread[i] = weights @ gaps**2
                if slopes:
                    rates, curvatures = axis.slopes(points)
                    rate[i] = weights @ rates
                    curvature[i] = weights @ curvatures
                    widening[i] = 2 * weights @ (gaps * rates)
            elif slopes and isinstance(axis, Stretched):
                rate[i], curvature[i] = axis.slopes(x[i])
        return self._replace(spread=spread, rate=rate, curvature=curvature, widening=widening)


def _repeated(variance: Array, count: int) -> Array:
    return variance if variance.shape[1] == 1 else np.tile(variance, count)


def _unsheared(x: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Split a correlated step into J plain ones: weights [J], means [2, J m] and variances."""
    diagonal = np.maximum(variance[:2], 0)
    correlation = (variance[2] / (np.sqrt(diagonal.prod(0)) + 1e-300)).clip(-1, 1)
    nodes, weights = gauss_hermite(5 if np.abs(correlation).max() < 0.8 else 9)
    signs = np.stack([np.ones_like(correlation), np.sign(correlation)])
    shared = np.sqrt(np.abs(correlation) * diagonal) * signs
    means = x[:, None] + nodes[:, None] * shared[:, None]
    rest = _repeated((1 - np.abs(correlation)) * diagonal, len(nodes))
    return weights, means.reshape(2, -1), rest
