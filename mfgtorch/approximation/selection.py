"""Chooses a basis for sampled targets, and gives it only the features that they call for."""

import torch
from torch import Tensor

from mfgtorch.approximation.basis import Basis
from mfgtorch.approximation.placement import place_rbfs, split_knots, spread_knots
from mfgtorch.approximation.pursuit import pursue
from mfgtorch.approximation.regression import Regression

_EXACT = 1e-7  # a misfit of the quadratics that is only rounding
_ROUNDS = 12  # of splitting knots on a line
_SLIGHT = 1e-3  # a misfit that is not worth another layer, at capacity 1


def slight_misfit(capacity: float) -> float:
    """Return the relative misfit that is not worth more features."""
    return _SLIGHT / capacity**2


def select_basis(
    quadratics: Basis,
    y: Tensor,
    weights: Tensor,
    targets: Tensor,
    capacity: float,
    known: Basis | None,
    generator: torch.Generator,
    only: Tensor | None = None,
) -> Basis:
    """Extend the `quadratics` by the features that `targets` [n, outputs] need.

    Ridges come first, along directions found from those of a `known` basis. Their knots follow the
    samples, and then gather where a misfit is left, such as at a jump. In several dimensions radial
    functions take up what ridges cannot. `capacity` scales the numbers of all of them. If `only`
    [D, J] is given, there are ridges along those directions, and nothing else.
    """

    def misfit(basis: Basis) -> Tensor:
        residual = Regression(basis, y, weights).residual(targets)
        return weights / weights.sum() * residual.square().sum(-1)

    whole = float(misfit(quadratics).sum())
    if whole <= _EXACT**2:
        return quadratics
    dim, slight = y.shape[1], slight_misfit(capacity) ** 2
    count, axes = round(14 * capacity**0.5), torch.eye(dim).to(y)[:, : quadratics.wrapped or dim]
    if dim > 1 and not quadratics.wrapped:
        starts = axes[:, :0]
        if known is not None and len(known.knots):
            starts = torch.nn.functional.normalize(
                known.directions * (quadratics.scale / known.scale)[:, None], dim=0
            )
        axes = (
            pursue(quadratics, y, weights, targets[:, 0], starts, count, generator)
            if only is None
            else only
        )
        if not (varies := y.any(0)).all():  # the samples say nothing of the other coordinates
            axes = torch.nn.functional.normalize(axes * varies[:, None], dim=0)
    basis, places = quadratics, y @ axes
    if axes.shape[1]:
        basis = quadratics.with_ridges(axes, spread_knots(places, count, quadratics.wrapped > 0))
        each = round(3 * capacity)
        most = count + each * (4 if dim == 1 else 2)
        for _ in range(_ROUNDS if dim == 1 else 2):
            remaining, before = misfit(basis), basis.knots.shape[1]
            if remaining.sum() <= slight:
                return basis
            knots = split_knots(basis.ridges, places, remaining, each)
            basis = quadratics.with_ridges(axes, knots)
            if not before < knots.shape[1] < most:
                break
    ridged = misfit(basis).sum() if dim > 1 and only is None else 0
    if ridged <= max(slight, 1e-3 / capacity * whole):
        return basis
    count = round(32 * capacity) if dim <= 4 else round(8 * capacity)
    layers = [place_rbfs(y, torch.ones_like(weights), count, quadratics.wrapped)]
    if not quadratics.wrapped:  # rings about the centre serve round functions in any dimension
        widths = dim**0.5 * y.new_tensor([0.25, 0.35, 0.5, 0.7, 1.0])
        layers.append(torch.cat([y.new_zeros(dim, len(widths)), widths[None]]))
    remaining = misfit(basis._replace(rbfs=torch.cat(layers, 1)))
    if dim > 4 and remaining.sum() > 0.7 * ridged:  # they are costly, and would only fit noise
        return basis
    if remaining.sum() > slight:
        layers.append(place_rbfs(y, remaining, count // 2, quadratics.wrapped))
    return basis._replace(rbfs=torch.cat(layers, 1))
