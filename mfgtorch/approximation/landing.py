"""A Gaussian step, as a mixture of steps that are Gaussian in the cells of a mesh.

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
from mfgtorch.arrays import Array, Index

SPLINE_VARIANCE = 1 / 3  # of the cubic B-spline, in cells squared
# Along a stretched axis the nodes grow like the root of the cells, so that a finer mesh shows their
# error too. They leave `_LEFT` over their number of the variance; less would show beside a jump.
_NODES, _LEFT = 0.6, 2.5
_FAINT = 0.05  # a deviation, in cells, that is too small to take a difference over


@cache
def gauss_hermite(count: int) -> tuple[Array, Array]:
    """Return the Gauss-Hermite nodes and weights for the standard normal law."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class Landing(NamedTuple):
    """J steps for each of m points. `place` is [d, J m], and `spread` [d, J m or 1] is in cells².

    Here d counts the mesh's lines. The next three are derivatives by the step's mean, of which
    `rate` is at least [d, 1].
    """

    weights: Array  # [J]
    place: Array
    spread: Array
    rate: Array  # of the place
    bend: Array | None = None  # of that rate
    widening: Array | None = None  # of the spread
    nodes: Array | None = None  # [d, J], along the stretched axes
    deviation: Array | None = None  # [d, m or 1], which those nodes stand for
    layer: Index | None = None  # [J m], if the mesh has `Levels`

    @staticmethod
    def of(mesh: Mesh, x: Array, variance: Array) -> "Landing":
        """Split the steps to N(`x`, `variance`). A further row of that is a covariance."""
        if len(lines := mesh.lines) < mesh.dim:
            rows = lines + [mesh.dim] * (len(variance) > mesh.dim and len(lines) == 2)
            landing = Landing.of(mesh.section, x[lines], variance[rows])
            return landing._replace(layer=np.tile(mesh.layer_of(x), len(landing.weights)))
        weights, nodes, deviation, count = np.ones(1), None, None, x.shape[1]
        if len(variance) > len(x):
            weights, x, variance = _unsheared(x, variance)
        stretched = [i for i, axis in enumerate(mesh.axes) if isinstance(axis, Stretched)]
        if noisy := [i for i in stretched if variance[i].any()]:
            sizes = [round(_NODES * n**0.5) if i in noisy else 1 for i, n in enumerate(mesh.shape)]
            nodes, shares = (
                cartesian(part) for part in zip(*map(gauss_hermite, sizes), strict=True)
            )
            taken = np.array([[(n > 1) * max(1 - _LEFT / n, 0.5)] for n in sizes]) * variance
            deviation = np.sqrt(np.maximum(taken, 0))
            x = (x[:, None] + nodes[..., None] * deviation[:, None]).reshape(mesh.dim, -1)
            variance = _repeated(variance - taken, nodes.shape[1])
            nodes, deviation = nodes.repeat(len(weights), 1), deviation[:, :count]
            weights = np.outer(shares.prod(0), weights).ravel()
        landing = Landing(weights, mesh.place(x), variance / mesh.width**2, 1 / mesh.width)
        if not stretched:
            return landing
        landing = landing._replace(nodes=nodes, deviation=deviation)
        return landing._stretched(mesh, x, variance, bool(noisy))

    def mixed(self, values: Array) -> Array:
        """Average `values` [..., J m] over the J steps."""
        count = len(self.weights)
        return (
            values if count == 1 else self.weights @ values.reshape(*values.shape[:-1], count, -1)
        )

    def chained(self, jet: Jet[Array]) -> Jet[Array]:
        """Turn each step's derivatives by its place into the mixture's by its mean."""
        value, slope, curvature = jet
        gradient, hessian = slope * self.rate, curvature * (self.rate * self.rate[:, None])
        if self.bend is not None and self.widening is not None:
            gradient += 0.5 * curvature.diagonal().T * self.widening  # by the heat equation
            for i, term in enumerate(slope * self.bend):
                hessian[i, i] += term
        hessian = self.mixed(hessian)
        if self.nodes is not None and self.deviation is not None:
            # Stein's identity needs no third derivative, which the chain rule would.
            for i in np.flatnonzero(self.nodes.any(1)).tolist():
                steps = gradient[i].reshape(len(self.weights), -1)
                stein = (self.weights * self.nodes[i]) @ steps / (self.deviation[i] + 1e-300)
                wide = self.deviation[i] * self.rate[i, : len(stein)] > _FAINT
                hessian[i, i] = np.where(wide, stein, hessian[i, i])
        return Jet(self.mixed(value), self.mixed(gradient), hessian)

    def _stretched(self, mesh: Mesh, x: Array, variance: Array, noisy: bool) -> "Landing":
        """Match the mean and the variance of each step's place, along the stretched axes."""
        rate, bend, widening = self.rate + 0 * x, np.zeros(x.shape), np.zeros(x.shape)
        spread = self.spread + 0 * x if noisy else self.spread
        for i, axis in enumerate(mesh.axes):
            if not isinstance(axis, Stretched):
                continue
            if not variance[i].any():
                _, rate[i], bend[i] = axis.places(x[i])
                continue
            nodes, weights = gauss_hermite(3)
            points = x[i] + nodes[:, None] * np.sqrt(np.maximum(variance[i], 0))
            places, rates, bends = axis.places(points)
            self.place[i], rate[i], bend[i] = weights @ places, weights @ rates, weights @ bends
            gaps = places - self.place[i]
            spread[i], widening[i] = weights @ gaps**2, 2 * weights @ (gaps * rates)
        return self._replace(spread=spread, rate=rate, bend=bend, widening=widening)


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
