"""From the laws on a mesh to a policy."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from mfgtorch.grid.decision import Laws
from mfgtorch.laws import Bounded, Correlated, Mapped, Shaped
from mfgtorch.policies import GridPolicy, Layout
from mfgtorch.policies.stepwise import law_of, outputs_of
from mfgtorch.values.mesh import Array, Mesh

_NEGLIGIBLE = 1e-6  # entropy that a normal law with the same moments has in excess
_POINTS = 129  # at least, of a distribution function


def policy_of(
    layout: Layout, mesh: Mesh, laws: Sequence[Laws], masses: Array, exploring: bool
) -> GridPolicy:
    """It has the laws' moments, and their shapes or their correlation, whichever matters more."""
    ties = [_squared_correlation(law) for law in laws]
    oddness, tie = (
        float(np.mean([table @ np.abs(mass) for table, mass in zip(tables, masses, strict=False)]))
        for tables in (map(_oddness, laws), [-0.5 * np.log1p(-square) for square in ties])
    )
    family: type[Mapped] | None = None
    if exploring and max(oddness, tie) > _NEGLIGIBLE:
        family = Shaped if oddness > tie else Correlated
    rows, extra = [], 2 * bool(mesh.walled.any())
    for law, square in zip(laws, ties, strict=True):
        row = [law.mean, 0.5 * np.log(law.variance)]
        if family is Shaped:
            row.append(_form(law))
        elif family is Correlated:
            row.append((np.sign(law.covariance) * np.sqrt(square / (1 - square)))[None])
        table = np.concatenate(row).T
        if layout.box and exploring:  # the moments that count are those of the action
            found = Bounded(law_of(torch.from_numpy(table), len(law.mean), family), layout.box)
            wanted = (torch.from_numpy(part.T) for part in (law.action, law.spread))
            table = outputs_of(found.matching(*wanted).free).numpy()
        # At a wall, agents stand beyond the outermost centres.
        padding = [(extra, extra)] * mesh.dim + [(0, 0)]
        rows.append(np.pad(table.reshape(*mesh.shape, -1), padding, "reflect", reflect_type="odd"))
    policy = GridPolicy()
    policy.build(layout)
    wide = mesh.padded(extra)
    ends = np.concatenate([wide.low, wide.high], 1).T.copy()
    policy.assign(torch.from_numpy(ends), family, torch.from_numpy(np.stack(rows)))
    return policy.requires_grad_(False)


def _squared_correlation(law: Laws) -> Array:
    return np.minimum((len(law.mean) - 1) * law.covariance**2 / law.variance.prod(0), 1 - 1e-9)


def _oddness(law: Laws) -> Array:
    """The entropy that the coordinates' own laws have less than normal ones."""
    spacing = (law.high - law.low) / (law.marginals.shape[1] - 1)
    entropy = -(law.marginals * np.log(law.marginals)).sum(1) + np.log(spacing)
    return np.maximum(0.5 * np.log(2 * np.pi * np.e * law.variance) - entropy, 0).sum(0)


def _form(law: Laws) -> Array:
    """The `Shaped` form [k pieces, n] with the quantiles of each coordinate."""
    logs, nodes = np.log(law.marginals), law.marginals.shape[1]
    line = np.linspace(0, 1, max(nodes, _POINTS))
    if len(line) > nodes:
        logs = CubicSpline(np.linspace(0, 1, nodes), logs, axis=1)(line)
    weights = torch.from_numpy(logs).softmax(1).permute(1, 2, 0)
    quantiles = Shaped.quantiles(weights, torch.from_numpy((line[1:] + line[:-1]) / 2))
    scale = torch.from_numpy((law.high - law.low) / np.sqrt(law.variance)).T
    return Shaped.form_of(quantiles * scale[..., None]).numpy().T
