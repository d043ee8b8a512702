"""From the laws on a mesh to a policy."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array
from mfgtorch.policies import GridPolicy
from mfgtorch.solvers.grid.laws import CellLaws
from mfgtorch.spaces import Correlated, Family, Shaped, law_of, outputs_of

_NEGLIGIBLE = 1e-6  # entropy that a normal law with the same moments has in excess
_POINTS = 129  # at least, of a distribution function


def tabulate(
    policy: GridPolicy, mesh: Mesh, laws: Sequence[CellLaws], masses: Array, exploring: bool
) -> GridPolicy:
    """Give `policy` the laws' moments, and their shapes or correlation, whichever matters more."""
    correlations = [_squared_correlation(law) for law in laws]
    negentropy, information = (
        float(np.mean([table @ np.abs(mass) for table, mass in zip(tables, masses, strict=False)]))
        for tables in (
            map(_negentropy, laws),
            [-0.5 * np.log1p(-square) for square in correlations],
        )
    )
    family: Family = None
    if exploring and max(negentropy, information) > _NEGLIGIBLE:
        family = Shaped if negentropy > information else Correlated
    rows, extra = [], 2 * bool(mesh.walled.any())
    for law, square in zip(laws, correlations, strict=True):
        row = [law.mean, 0.5 * np.log(law.variance)]
        if family is Shaped:
            row.append(_form(law))
        elif family is Correlated:
            row.append((np.sign(law.covariance) * np.sqrt(square / (1 - square)))[None])
        table = np.concatenate(row).T
        if exploring:  # the moments that count are those of the action
            free = law_of(torch.from_numpy(table), len(law.mean), family)
            wanted = (torch.from_numpy(part.T) for part in (law.action, law.spread))
            table = outputs_of(policy.layout.action_space.match(free, *wanted)).numpy()
        # At a wall, agents stand beyond the outermost centres.
        padding = [(extra, extra)] * mesh.dim + [(0, 0)]
        rows.append(np.pad(table.reshape(*mesh.shape, -1), padding, "reflect", reflect_type="odd"))
    wide = mesh.padded(extra)
    ends = np.concatenate([wide.low, wide.high], 1).T.copy()
    policy.assign(torch.from_numpy(ends), family, torch.from_numpy(np.stack(rows)))
    return policy


def _squared_correlation(law: CellLaws) -> Array:
    return np.minimum((len(law.mean) - 1) * law.covariance**2 / law.variance.prod(0), 1 - 1e-9)


def _negentropy(law: CellLaws) -> Array:
    """Return the entropy that the coordinates' own laws have less than normal ones."""
    spacing = (law.high - law.low) / (law.marginals.shape[1] - 1)
    entropy = -(law.marginals * np.log(law.marginals)).sum(1) + np.log(spacing)
    return np.maximum(0.5 * np.log(2 * np.pi * np.e * law.variance) - entropy, 0).sum(0)


def _form(law: CellLaws) -> Array:
    """Return the `Shaped` form [k pieces, n] with the quantiles of each coordinate."""
    logs, nodes = np.log(law.marginals), law.marginals.shape[1]
    line = np.linspace(0, 1, max(nodes, _POINTS))
    if len(line) > nodes:
        logs = CubicSpline(np.linspace(0, 1, nodes), logs, axis=1)(line)
    weights = torch.from_numpy(logs).softmax(1).permute(1, 2, 0)
    quantiles = Shaped.quantiles(weights, torch.from_numpy((line[1:] + line[:-1]) / 2))
    scale = torch.from_numpy((law.high - law.low) / np.sqrt(law.variance)).T
    return Shaped.form_of(quantiles * scale[..., None]).numpy().T
