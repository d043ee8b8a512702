"""The states at which a sweep looks for the best action: the crowd's own, and some further out."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.laws import Box
from mfgtorch.policies.features import Basis
from mfgtorch.policies.ridges import TURN
from mfgtorch.population import Crowd, MeanField
from mfgtorch.simulation.noise import sobol

_OUTER_WEIGHT = 0.1  # of an outer state at the crowd's centre, beside one of the crowd's own
_GUEST_WEIGHT = 0.5  # of a state from another flow, likewise
_MARGIN = 1.5  # standard deviations beyond the crowd's outermost member
_STRETCH = 0.5  # or this share of its distance, where tails are heavy
_FOCUS, _SPAN = 6, 24  # states in each piece of a ridge, and spread along its whole reach
_ROUNDING = 1e-16  # all that moves a crowd that stands still at 0
_FILLED = 3  # the most dimensions in which outer states can fill a whole box


class Samples(NamedTuple):
    """States [C, n, d] and their weights [C, n] in a fit. The first `own` stand for the crowd."""

    x: Tensor
    weights: Tensor
    own: int
    unit: Tensor  # [d], the length on which the crowd varies

    def crowd_weights(self) -> Tensor:
        """Weights [C, n] that average over the crowd."""
        weights = torch.zeros_like(self.weights)
        weights[:, : self.own] = 1 / (len(weights) * self.own)
        return weights

    def joined_by(self, others: Tensor, crowd: Crowd, within: Tensor) -> "Samples":
        """With some of the states `others` too, brought to `within` [d] of the crowd."""
        others = others[:, : self.own // 2]
        if not crowd.period:
            others = others.nan_to_num().clamp(crowd.mean - within, crowd.mean + within)
        weights = torch.full_like(others[..., 0], _GUEST_WEIGHT)
        return self._replace(
            x=torch.cat([self.x, others], 1), weights=torch.cat([self.weights, weights], 1)
        )

    def focused(
        self, basis: Basis, crowd: Crowd, points: Callable[[Tensor, Crowd], Tensor]
    ) -> "Samples":
        """With a few more states in each piece of the ridges of `basis`, however rare they are.

        Knots gather where a fit was hard, such as at a jump, so the next fit sees more there.
        Each ridge is also followed to beyond the crowd's outermost member. `points` gives the
        coordinates of states.
        """
        if not len(basis.knots):
            return self
        axes, (scenarios, _, dim) = basis.directions, self.x.shape
        shares = (torch.arange(_FOCUS).to(axes) + 0.5) / _FOCUS
        spots = torch.lerp(basis.knots[:, :-1, None], basis.knots[:, 1:, None], shares).flatten(1)
        if not basis.wrapped:
            places = (basis.standard(points(crowd.particles, crowd)).flatten(0, 1) @ axes).T
            low, high = reach(places, places.mean(1, keepdim=True), axes.new_ones(()))
            span = torch.lerp(low, high, torch.linspace(0, 1, _SPAN, dtype=torch.float64).to(axes))
            spots = torch.cat([spots.clamp(low, high), span], 1)
        # Deal the spots to the scenarios, and move one of the crowd's states to each.
        each = math.ceil(spots.numel() / scenarios)
        dealt = torch.arange(each * scenarios, device=axes.device).view(each, -1).T % spots.numel()
        hosts = self.x[:, torch.arange(each, device=axes.device) % self.own]
        y, along = basis.standard(points(hosts, crowd)), axes.T[dealt // spots.shape[1]]
        way = (spots.take(dealt) - (y * along).sum(-1))[..., None]
        along = along[..., :dim]
        moves = way * along / along.square().sum(-1, keepdim=True).clamp_min(0.1)
        x, y = hosts + basis.scale[:dim] * moves, y[..., :dim] + moves
        if crowd.period:
            x, y = x % crowd.period, 0 * y
        elif dim <= _FILLED:
            low, high = (self.x - crowd.mean).flatten(0, 1).aminmax(dim=0)
            x = x.clamp(crowd.mean + low, crowd.mean + high)
        return self._replace(
            x=torch.cat([self.x, x], 1), weights=torch.cat([self.weights, _outer_weights(y)], 1)
        )

    def frame(self, points: Tensor, period: float | None) -> Basis:
        """The quadratics in standard units for `points` [C, n, D], the coordinates of `x`."""
        dim, own = self.x.shape[-1], points[:, : self.own].flatten(0, 1)
        centre, wrapped = own.mean(0), dim if period else 0
        if period:
            scale = torch.ones_like(centre)
            centre[:dim], scale[:dim] = 0, period / TURN
        else:
            scale = self.unit.repeat(len(centre) // dim)
        spread = (own - centre)[:, dim:].square().mean(0).sqrt()
        scale[dim:] = torch.hypot(spread, 0.3 * scale[dim:])
        plain = Basis.plain(centre, scale, wrapped)
        y = plain.standard(points.flatten(0, 1))[:, wrapped:]
        box = torch.stack([y.amin(0).clamp_max(-1), y.amax(0).clamp_min(1)])
        shared = box[:, dim - wrapped :]  # there are few scenarios, so new ones often lie beyond
        shared.copy_(shared.sign() * (1.5 * shared.abs()).clamp_min(4))
        return plain._replace(box=box)


def reach(places: Tensor, centre: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    """The ends of the range to cover, for a crowd whose members lie along axis 1 of `places`."""
    low, high = places.aminmax(dim=1, keepdim=True)
    return (
        low - torch.maximum(_MARGIN * unit, _STRETCH * (centre - low)),
        high + torch.maximum(_MARGIN * unit, _STRETCH * (high - centre)),
    )


def _outer_weights(y: Tensor) -> Tensor:
    """In several dimensions samples are scarce, so each must count."""
    return (_OUTER_WEIGHT if y.shape[-1] == 1 else 0.5) / (1 + y.square().mean(-1) / 9).square()


def units_of(field: MeanField) -> Tensor:
    """The crowd's spread [N + 1, d], with a floor where it is a single point, as without noise."""
    spread, mean = field.variance.sqrt(), field.mean
    if period := field[0].period:  # its mean says nothing of the crowd's size
        return torch.maximum(spread, (0.2 * spread.amax(0)).clamp_min(0.02 * period))
    floor = torch.maximum(0.2 * spread.amax(0), 0.05 * (mean.amax(0) - mean.amin(0)))
    size = mean.abs().amax(0)
    still = torch.where(size > _ROUNDING, 0.1 * size, 1.0)
    return torch.maximum(spread, torch.where(floor > 1e-9 * size + _ROUNDING, floor, still))


def samples_of(
    crowd: Crowd, unit: Tensor, count: int, generator: torch.Generator, walls: Box | None = None
) -> Samples:
    """About `count` states over all scenarios. They move continuously with the crowd."""
    particles, period = crowd.particles, crowd.period
    scenarios, members, dim = particles.shape
    extra = max(2, count // (4 * scenarios))
    size, extra = 3 * extra, extra * (2 if 1 < dim <= _FILLED else 1)
    z = sobol(generator, dim, scenarios * extra).T.reshape(scenarios, extra, dim).to(unit)
    ends = reach((particles - crowd.mean).reshape(1, -1, dim), 0 * unit, unit)
    low, high = (walls.clamp(crowd.mean + end) if walls else crowd.mean + end for end in ends)
    if dim == 1:
        shifts = torch.rand(scenarios, 1, 1, generator=generator, dtype=unit.dtype).to(unit)
        levels = (torch.arange(size).to(unit)[:, None] + shifts) / size
        own = particles.sort(1).values.gather(1, (levels * members).long())
        spots = (torch.arange(extra).to(unit)[:, None] + shifts) / extra
        outer = torch.lerp(low, high, spots)
    else:
        index = torch.arange(size + extra, device=unit.device) % members
        own, outer = particles[:, index].tensor_split([size], 1)
        spots = torch.special.ndtr(z)
        if dim <= _FILLED:
            outer = torch.lerp(low, high, spots)
        else:
            outer = outer + 1.7 / math.sqrt(dim) * unit * z
    if period:
        outer, weights = period * spots, torch.full_like(outer[..., 0], _OUTER_WEIGHT)
    else:
        own = own + (crowd.mean - own.mean(1, keepdim=True))
        weights = _outer_weights((outer - crowd.mean) / unit)
    return Samples(
        torch.cat([own, outer], 1),
        torch.cat([torch.ones_like(own[..., 0]), weights], 1),
        size,
        unit,
    )
