"""A function that is a table on a mesh, and its means over Gaussian steps.

It is the backward half of a semi-Lagrangian scheme. Nothing is spread along `Levels`: each of their
combinations has a layer of its own.
"""

import numpy as np

from mfgtorch.approximation.axes import Axis
from mfgtorch.approximation.basis import Jet
from mfgtorch.approximation.footprint import Footprint, Rungs
from mfgtorch.approximation.kernels import (
    MARGIN,
    Sharpening,
    blurred,
    kernel_of,
    limited,
    quiet_map,
)
from mfgtorch.approximation.mesh import Mesh
from mfgtorch.arrays import Array, Index

_MOST_RISE = 0.1  # how far beyond the mesh a value may go on rising, in lengths of the mesh


class LayeredFunction:
    """Functions on a `mesh` of lines, given by their `tables` [layers, cells along each line].

    Beyond the mesh each goes on as a parabola. If it is `cautious` that never bends upwards, and
    soon stops rising: a best response would seek out any overestimate, and each step add to it.
    """

    def __init__(
        self, mesh: Mesh, tables: Array, cautious: bool = True, sharpening: Sharpening = "limited"
    ) -> None:
        self.mesh = mesh
        self.tables = tables
        self.cautious = cautious
        self.sharpening = sharpening
        self._coefficients: dict[Rungs, Array] = {}

    def value(self, footprint: Footprint) -> Array:
        """Return the function's mean [m] over each of the steps."""
        means = footprint.read(self._smoothed(footprint.rungs), 1).ravel()
        far = [ladder.excess != 0 for ladder in footprint.ladders if ladder.excess is not None]
        if footprint.beyond is not None:
            far.extend(footprint.beyond != 0)
        if far:
            marks = np.zeros(len(means), bool)
            for each in far:
                marks |= each
            if len(some := np.flatnonzero(marks)):
                means[some] = self._by_place(footprint, some).value
        return footprint.landing.mixed(means)

    def jet(self, footprint: Footprint) -> Jet[Array]:
        """Return `value` with its gradient [lines, m] and its Hessian by the steps' means."""
        if not self.mesh.dim:
            value = self.value(footprint)
            return Jet(value, np.zeros((0, len(value))), np.zeros((0, 0, len(value))))
        return footprint.landing.chained(self._by_place(footprint))

    def _by_place(self, footprint: Footprint, some: Index | None = None) -> Jet[Array]:
        """Return the value of the landing's steps, or of `some`, with derivatives by the place."""
        derivatives = footprint.read(self._smoothed(footprint.rungs), 3, some)
        if self.mesh.dim == 1:
            jet = Jet(derivatives[0], derivatives[1:2], derivatives[2:3, None])
        else:
            hessian = derivatives[[[2, 1], [1, 0]], [[0, 1], [1, 2]]]
            jet = Jet(derivatives[0, 0], derivatives[[1, 0], [0, 1]], hessian)

        for i, ladder in enumerate(footprint.ladders):
            if ladder.excess is None:
                continue
            # Noise that is wider than any kernel meets a parabola, by the heat equation.
            whole = some is None or len(ladder.excess) == 1
            excess = ladder.excess if whole else ladder.excess[some]
            curvature = jet.hessian[i, i]
            np.minimum(curvature, 0, out=curvature, where=excess > 0)
            jet.value[:] += 0.5 * excess * curvature

        if footprint.beyond is None:
            return jet
        chosen = slice(None) if some is None else some
        beyond = footprint.beyond[:, chosen]
        outside = np.flatnonzero(beyond.any(0))
        edges = footprint.inside[:, chosen][:, outside]
        continued = self._beyond(Jet(*(p[..., outside] for p in jet)), edges, beyond[:, outside])
        for whole_part, part in zip(jet, continued, strict=True):
            whole_part[..., outside] = part
        return jet

    def _beyond(self, jet: Jet[Array], edges: Array, beyond: Array) -> Jet[Array]:
        """Go on from the places `edges` by the cells `beyond`, on a parabola in the coordinates."""
        value, gradient, hessian = jet
        axes = self.mesh.axes
        if len(axes) == 2 and self.cautious:  # a saddle would rise without end beyond a corner
            hessian[[0, 1], [1, 0]] *= ~beyond.all(0)
        rows = zip(axes, edges, beyond, strict=True)
        ways, rates, bends = np.stack([axis.beyond(edge, cells) for axis, edge, cells in rows], 1)
        for i, axis in enumerate(axes):
            hessian[i, i] -= gradient[i] * axis.beyond(edges[i], 0 * edges[i])[2]
            curvature = self._outer_curvature(axis, hessian[i, i], gradient[i] * np.sign(beyond[i]))
            np.copyto(hessian[i, i], curvature, where=beyond[i] != 0)

        turn = (hessian * ways).sum(1)
        value = value + (ways * (gradient + 0.5 * turn)).sum(0)
        gradient = gradient + turn
        hessian = hessian * (rates * rates[:, None])
        for i, term in enumerate(gradient * bends):
            hessian[i, i] += term
        return Jet(value, gradient * rates, hessian)

    def _smoothed(self, rungs: Rungs) -> Array:
        """Return the B-spline's coefficients, as a `Footprint` with these `rungs` reads them."""
        if rungs not in self._coefficients:
            tables = self.tables
            for i, (axis, variances) in enumerate(zip(self.mesh.axes, rungs, strict=True), 1):
                tables = self._along(axis, variances, tables.swapaxes(i, -1)).swapaxes(i, -1)
            self._coefficients[rungs] = tables.ravel()
        return self._coefficients[rungs]

    def _along(self, axis: Axis, variances: tuple[float, ...], rows: Array) -> Array:
        """Smooth `rows` along their last axis for each of the `variances`, side by side."""
        kernels = [kernel_of(variance, self.sharpening) for variance in variances]
        reach = len(kernels[-1]) // 2 + 1
        extended = None
        parts = []
        for variance, weights in zip(variances, kernels, strict=True):
            sharpens = weights[0] < 0
            if sharpens and self.sharpening == "linear":
                parts.append(quiet_map(axis, variance).apply(rows))
                continue
            if extended is None:
                extended = self._extended(axis, rows, reach + MARGIN)
            unread = reach - len(weights) // 2 - int(sharpens)
            read = extended[..., unread : extended.shape[-1] - unread]
            parts.append(_sharpened(read, weights) if sharpens else blurred(read, weights))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)

    def _outer_curvature(self, axis: Axis, curvature: Array, rise: Array) -> Array:
        """Return the parabola's second derivative beyond an edge with this outward `rise`."""
        if not self.cautious:
            return curvature
        return np.minimum(curvature, np.maximum(rise, 0) / (-_MOST_RISE * axis.cells))

    def _extended(self, axis: Axis, rows: Array, extra: int) -> Array:
        """Extrapolate `rows` by `extra` cells at both ends of their last axis."""
        if axis.periodic:
            return rows.take(np.arange(-extra, axis.cells + extra), -1, mode="wrap")
        # Both ends at once. The curvature is taken over a longer stretch than the slope.
        stride = max(axis.cells // 16, 1)
        inwards = np.array([0, 1, stride, 2 * stride])
        ends = rows.take(np.array([inwards, axis.cells - 1 - inwards]), -1)
        edge, inner, near, far = (ends[..., i, None] for i in range(4))

        outwards = np.array([[-1.0], [1.0]])
        places = outwards * np.concatenate([-inwards[1:], np.arange(1.0, extra + 1)])
        ways = outwards * axis.beyond(np.array([[0], [axis.cells - 1]]), places)[0]
        first, middle, last = -ways.T[:3, :, None]
        way = ways[:, 3:]

        slope = (edge - inner) / first
        curvature = 2 * ((far - near) / (last - middle) - (near - edge) / middle) / last
        curvature = self._outer_curvature(axis, curvature, slope)
        tails = edge + way * (slope + 0.5 * curvature * (way + first))
        return np.concatenate([tails[..., 0, ::-1], rows, tails[..., 1, :]], -1)


def _sharpened(rows: Array, weights: Array) -> Array:
    """Blur by a negative variance, but not at a jump, where each step would add overshoot."""
    curvature = rows[..., 2:] - 2 * rows[..., 1:-1] + rows[..., :-2]
    return np.asarray(rows[..., 2:-2] + weights[0] * limited(curvature))


class MeshFunction:
    """The `LayeredFunction` of one `table` [size], at points with all coordinates of `mesh`.

    In the plane a variance may have a further row, which is the covariance of the two lines.
    """

    def __init__(self, mesh: Mesh, table: Array, cautious: bool = True) -> None:
        self.mesh = mesh
        self.layers = LayeredFunction(mesh.section, mesh.layered(table.ravel()), cautious)

    def value(self, x: Array, variance: Array) -> Array:
        """Return E f(`x` + √`variance` z) for `x` [d, m] and `variance` [d, m or 1]."""
        return self.layers.value(Footprint(self.mesh.section, *self._on_lines(x, variance)))

    def jet(self, x: Array, variance: Array) -> Jet[Array]:
        """Return `value` with its gradient [d, m] and Hessian [d, d, m] by `x`."""
        jet = self._jet_on_lines(*self._on_lines(x, variance))
        lines = self.mesh.lines
        if len(lines) == len(x):
            return jet
        gradient = np.zeros(x.shape)
        gradient[lines] = jet.gradient
        hessian = np.zeros((len(x), *x.shape))
        hessian[np.ix_(lines, lines)] = jet.hessian
        return Jet(jet.value, gradient, hessian)

    def _jet_on_lines(self, mean: Array, variance: Array, layer: Index) -> Jet[Array]:
        return self.layers.jet(Footprint(self.mesh.section, mean, variance, layer, slopes=True))

    def _on_lines(self, x: Array, variance: Array) -> tuple[Array, Array, Index]:
        mesh = self.mesh
        correlated = len(variance) > mesh.dim and len(mesh.lines) == 2
        return (
            mesh.unshifted(x)[mesh.lines],
            variance[mesh.lines + [mesh.dim] * correlated],
            mesh.layer_of(x),
        )
