"""Turns the laws at the sites of a mesh into the `GridPolicy` that a run returns."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.special import entr

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array, Mask
from mfgtorch.entropy import Regulariser
from mfgtorch.policies import PADDING, GridPolicy, Layout
from mfgtorch.solvers.grid.jumps import near_jumps, widened
from mfgtorch.solvers.grid.lattice import LatticeLaws
from mfgtorch.solvers.grid.laws import ChoiceLaws, DensityLaws, SiteLaws, allowed_at, on_moments
from mfgtorch.solvers.grid.search.problem import chunks
from mfgtorch.solvers.grid.thresholds import cliffs
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import ActionSpace, Correlated, Family, Shaped, law_of, outputs_of

_NEGLIGIBLE = 1e-6  # entropy that a normal law with the same moments has in excess
_POINTS = 65  # at least, of a distribution function


class Tabulation(NamedTuple):
    """The `laws` at the sites of `mesh`, with their `masses` [N + 1, size] and allowed actions."""

    mesh: Mesh
    laws: SiteLaws
    masses: Array
    space: ActionSpace
    entropy: Regulariser
    margins: Callable[[Mask, Array], Array] | None = None  # finds the `jump_margins`

    def policy(self, layout: Layout) -> GridPolicy:
        """Return a new policy that plays the laws."""
        policy = GridPolicy()
        policy.build(layout)
        self.assign_to(policy)
        return policy.requires_grad_(False)

    @np.errstate(all="ignore")
    def assign_to(self, policy: GridPolicy) -> None:
        """Give `policy` the laws' moments, and their shapes or else their correlation."""
        laws = self.laws
        sites = self.mesh.repeated(len(self.masses) - 1)
        if isinstance(laws, ChoiceLaws):
            # Where all states are finite and there is no entropy, it keeps the probabilities.
            # So it does of Tsallis's laws, whose logits leap where a probability reaches 0.
            pure = self.entropy.q != 1 if self.entropy.exploring else not self.mesh.lines
            table = laws.shares if pure else laws.logits
            # An action that is barred on one side of a cell's edge is not to be averaged across it.
            jumps = widened(sites, cliffs(sites, laws.logits), 1)
            self._assign(policy, None, np.concatenate([table, 0 * table]).T, jumps, pure)
            return

        if policy.layout.varying_bounds:
            ends = torch.cat(self.space.ends(policy.ends), -1).numpy()
            continued = self._padded(ends, "odd")
            policy.limits = torch.from_numpy(
                np.where(np.isnan(continued), self._padded(ends), continued)
            )
        mean, variance = laws.comparable(self.space)
        size = np.sqrt((mean**2 + variance) @ self._weights)
        jumps = near_jumps(sites, mean, size[:, None], 1)
        relative = mean / size[:, None]
        if isinstance(laws, DensityLaws):
            family = self._family(laws)
            parts = chunks(len(jumps), _POINTS, 4 * TUNING.batch)
            table = np.concatenate([self._outputs(laws, family, part) for part in parts])
            self._assign(policy, family, table, jumps, False)
        elif isinstance(laws, LatticeLaws) and self.entropy.cross_entropy:
            # The cross-entropy against laws that end with the lattice would be infinite.
            mean, variance = on_moments(self.space.embedded, *laws.free(self.space))
            table = np.concatenate([mean, 0.5 * np.log(variance)]).T
            self._assign(policy, None, table, jumps, False)
        elif isinstance(laws, LatticeLaws):
            table = outputs_of(self.space.embedded(laws.smoothed(self.space))).numpy()
            self._assign(policy, Shaped, table, jumps, False)
        else:  # a bound is a kink of a single action, but a leap of its free coordinate
            mean, variance = on_moments(self.space.embedded, laws.action, self._narrow())
            self._assign(
                policy, None, np.concatenate([mean, 0.5 * np.log(variance)]).T, jumps, True
            )
        if self.margins and jumps.any():
            policy.margins = torch.from_numpy(self._padded(self.margins(jumps, relative)))

    @property
    def _weights(self) -> Array:
        return np.abs(self.masses[:-1]).ravel() / (len(self.masses) - 1)

    def _family(self, laws: DensityLaws) -> Family:
        negentropy = _negentropy(laws) @ self._weights
        information = -0.5 * np.log1p(-_squared_correlation(laws)) @ self._weights
        if not max(negentropy, information) > _NEGLIGIBLE:
            return None
        return Shaped if negentropy > information else Correlated

    def _outputs(self, laws: DensityLaws, family: Family, sites: slice) -> Array:
        """Return the policy's numbers [n, outputs] at some sites."""
        laws = laws.among(sites)
        rows = [laws.mean, 0.5 * np.log(laws.variance)]
        if family is Shaped:
            rows.append(_form(laws))
        elif family is Correlated:
            square = _squared_correlation(laws)
            rows.append((np.sign(laws.covariance) * np.sqrt(square / (1 - square)))[None])
        table = np.concatenate(rows).T
        if not self.space.box:
            return table
        # The moments that count are those of the action.
        space = allowed_at(self.space, sites)
        free = law_of(torch.from_numpy(table), len(laws.mean), family)
        wanted = (torch.from_numpy(part.T) for part in (laws.action, laws.spread))
        return outputs_of(space.embedded(space.match(free, *wanted))).numpy()

    def _narrow(self) -> Array:
        """Return the variance of single actions in free coordinates, which bounds would widen."""
        spread = self.laws.spread
        low, high = self.space.ends(torch.from_numpy(spread.T))
        bounded = (low.isfinite() | high.isfinite()).expand(spread.T.shape).numpy().T
        return np.where(bounded, TUNING.point_width**2, spread)

    def _assign(
        self, policy: GridPolicy, family: Family, table: Array, jumps: Mask, pure: bool
    ) -> None:
        """Give `policy` the `table` [sites, outputs], padded so that it reads it up to a wall."""
        barred = policy.layout.action_counts and jumps.any()  # no line runs through such a logit
        box = torch.from_numpy(self._padded(table, "edge" if barred else "odd"))
        policy.assign(
            self.mesh.padded(PADDING), family, box, torch.from_numpy(self._padded(jumps)), pure
        )

    def _padded(self, table: NDArray[Any], manner: str = "edge") -> NDArray[Any]:
        """Lay out a `table` [sites, ...] on the padded mesh, by its edge or an "odd" reflection."""
        mesh = self.mesh
        sides = zip(mesh.shape, mesh.padded(PADDING).shape, strict=True)
        box = table.reshape(-1, *mesh.shape, *table.shape[1:])
        padding = [(0, 0), *(((new - old) // 2,) * 2 for old, new in sides)]
        padding += [(0, 0)] * (table.ndim - 1)
        if manner == "edge":
            return np.pad(box, padding, "edge")
        return np.pad(box, padding, "reflect", reflect_type="odd")


def _squared_correlation(laws: DensityLaws) -> Array:
    return np.minimum((len(laws.mean) - 1) * laws.covariance**2 / laws.variance.prod(0), 1 - 1e-9)


def _negentropy(laws: DensityLaws) -> Array:
    """Return the entropy that the coordinates' own laws have less than normal ones."""
    spacing = (laws.high - laws.low) / (laws.marginals.shape[1] - 1)
    entropy = entr(laws.marginals).sum(1) + np.log(spacing)
    return np.maximum(0.5 * np.log(2 * np.pi * np.e * laws.variance) - entropy, 0).sum(0)


@cache
def _refinement(nodes: int) -> Array:
    """Return the matrix that takes values at a window's nodes to their spline's at `_POINTS`."""
    spline = CubicSpline(np.linspace(0, 1, nodes), np.eye(nodes))
    return np.asarray(spline(np.linspace(0, 1, _POINTS)))


def _form(laws: DensityLaws) -> Array:
    """Return the `Shaped` form [k pieces, n] with the quantiles of each coordinate."""
    logs = np.log(laws.marginals)
    nodes = logs.shape[1]
    # No spline runs through the logarithm of a density that ends.
    line = np.linspace(0, 1, max(nodes, _POINTS) if laws.marginals.all() else nodes)
    if len(line) > nodes:
        logs = _refinement(nodes) @ logs
    weights = torch.from_numpy(logs).softmax(1).permute(1, 2, 0)
    quantiles = Shaped.quantiles(weights, torch.from_numpy((line[1:] + line[:-1]) / 2))
    scale = torch.from_numpy((laws.high - laws.low) / np.sqrt(laws.variance)).T
    return Shaped.form_of(quantiles * scale[..., None]).numpy().T
