"""Actions of which some coordinates lie on circles, as a heading does.

Such a coordinate's free one runs along the whole line, and wraps round. Wherever angles are
interpolated, fitted or compared, they are `embedded` as points in the plane, which have no seam.
"""

import math

import torch
from torch import Tensor

from mfgtorch.spaces.actions import EDGE, BoundedActions
from mfgtorch.spaces.bounded import Bounded, FreeLaw
from mfgtorch.spaces.box import Box
from mfgtorch.spaces.gaussian import Gaussian
from mfgtorch.spaces.laws import Law
from mfgtorch.spaces.mapped import Correlated, Mapped
from mfgtorch.spaces.states import TURN, StateSpace, periods_of

_WINDINGS = (-1, 0, 1)  # that count in a wrapped density


class CircularActions(BoundedActions):
    """The `box`, whose ends are joined along the coordinates that have `periods` above 0."""

    def __init__(self, box: Box, periods: tuple[float, ...]) -> None:
        self.box, self.periods = box, periods
        self.circles = [axis for axis, period in enumerate(periods) if period]
        self._geometry = StateSpace(periods_of(periods))

    def ends(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self._lines(len(self.periods)).ends(like)

    def action(self, v: Tensor) -> Tensor:
        return self.wrap(self._lines(v.shape[-1]).action(v))

    def free(self, u: Tensor) -> Tensor:
        return self._lines(u.shape[-1]).free(u)

    def log_jacobian(self, v: Tensor) -> Tensor:
        return self._lines(v.shape[-1]).log_jacobian(v)

    def clamp(self, u: Tensor) -> Tensor:
        return self.wrap(self._lines(u.shape[-1]).clamp(u))

    def holds(self, u: Tensor) -> Tensor:
        return self._lines(u.shape[-1]).holds(u)

    def limit(self, v: Tensor, edge: float = EDGE) -> Tensor:
        return self._lines(v.shape[-1]).limit(v, edge)

    def unregularised(self, mean: Tensor) -> Tensor:
        return self._lines(mean.shape[-1]).action(mean)

    def difference(self, change: Tensor) -> Tensor:
        return self._geometry.difference(change)

    def wrap(self, u: Tensor) -> Tensor:
        # The second turn is for a tiny negative angle, which the first rounds up to a period.
        return self._geometry.wrap(self._geometry.wrap(u))

    def beside_last(self, u: Tensor) -> Tensor:
        return u[-1] + self.difference(u - u[-1])

    def unwrapped(self, u: Tensor) -> Tensor:
        centre = self.difference(self._geometry.moments(u)[0])
        return (centre + self.difference(u - centre)).where(self._mask(u), u)

    def moments(self, u: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._geometry.moments(u.movedim(0, -2), weights.movedim(0, -2))
        return self.wrap(mean.squeeze(-2)), variance.squeeze(-2)

    def law(self, free: FreeLaw) -> Law:
        return Wrapped(free, self)

    def approximate(self, mean: Tensor, variance: Tensor, edge: float = EDGE) -> Gaussian:
        rough = self._lines(mean.shape[-1]).approximate(mean, variance, edge)
        return Gaussian(rough.mean, torch.where(self._mask(mean), variance, rough.variance))

    def match(self, free: FreeLaw, mean: Tensor, variance: Tensor) -> FreeLaw:
        """Match the moments along intervals. On a circle the free coordinate is the action."""
        mask = self._mask(mean)
        mean, variance = free.mean.where(mask, mean), free.variance.where(mask, variance)
        return self._lines(mean.shape[-1]).match(free, mean, variance)

    def embedded(self, law: FreeLaw) -> FreeLaw:
        return _with(law, *self._in_plane(law.mean, law.variance, 1.0))

    def unembedded(self, law: FreeLaw) -> FreeLaw:
        dim, radii = len(self.periods), self._radii(law.mean)
        mean, variance = law.mean[..., :dim].clone(), law.variance[..., :dim]
        mean[..., self.circles] = radii * torch.atan2(law.mean[..., dim:], mean[..., self.circles])
        return _with(law, mean, variance)

    def comparable(self, mean: Tensor, variance: Tensor) -> Gaussian:
        # The direction of a law that is even means nothing, so there the point is the centre.
        even = (math.pi * self._radii(mean)) ** 2 / 3
        length = (1 - variance.expand_as(mean)[..., self.circles] / even).clamp_min(1e-3)
        return self._in_plane(mean, variance, length)

    def least_units(self, like: Tensor) -> Tensor:
        return torch.cat([like.new_tensor(self.periods) / TURN, self._radii(like)])

    def error_scale(self, law: FreeLaw, weights: Tensor, exploring: bool) -> tuple[Tensor, Tensor]:
        unit, sensitivity = self._lines(len(self.periods)).error_scale(law, weights, exploring)
        radii = self.least_units(unit)
        padding = (0, len(self.circles))
        unit, sensitivity = (torch.nn.functional.pad(t, padding) for t in (unit, sensitivity))
        return radii.where(radii > 0, unit), sensitivity.where(radii == 0, 1.0)

    def wrapping_entropy(self, law: FreeLaw) -> Tensor:
        """Return -E ln(Σ_j p(v + j P) / p(v)), summed over the circles, for the density p."""
        marginals = Gaussian(*law) if isinstance(law, Correlated) else law
        v, weights = Bounded(marginals, self).marginals()
        own, total = marginals.log_prob(v), torch.zeros_like(law.mean[..., 0])
        for turn in torch.diag(v.new_tensor(self.periods))[self.circles]:
            wound = torch.stack([marginals.log_prob(v + j * turn) for j in _WINDINGS]).logsumexp(0)
            total = total - torch.tensordot(weights, wound - own, 1)
        return total

    def _in_plane(self, mean: Tensor, variance: Tensor, length: Tensor | float) -> Gaussian:
        """Put each angle's cosine in its place, and its sine after all coordinates."""
        radii, variance = self._radii(mean), variance.expand_as(mean)
        angles = mean[..., self.circles] / radii
        points = torch.cat([mean, length * radii * angles.sin()], -1)
        points[..., self.circles] = length * radii * angles.cos()
        return Gaussian(points, torch.cat([variance, variance[..., self.circles]], -1))

    def _lines(self, dim: int) -> BoundedActions:
        """Return the space with whole lines in place of the circles, and up to `dim` more."""
        low, high = [-math.inf] * dim, [math.inf] * dim
        for axis, period in enumerate(self.periods):
            if not period:
                low[axis], high[axis] = self.box.low[axis], self.box.high[axis]
        return BoundedActions(Box(tuple(low), tuple(high)))

    def _mask(self, like: Tensor) -> Tensor:
        return like.new_tensor(self.periods) > 0

    def _radii(self, like: Tensor) -> Tensor:
        return like.new_tensor([self.periods[axis] / TURN for axis in self.circles])


class Wrapped(Bounded):
    """A law that is wound round the circles of its space.

    There its mean is the direction of the resultant, and its variance the mean squared arc to that.
    """

    space: CircularActions

    def log_prob(self, u: Tensor) -> Tensor:
        space, centre = self.space, self.free.mean
        nearest = centre + space.difference(space.free(u) - centre)
        turns = [u.new_tensor(_WINDINGS if p else (0,)) * p for p in space.periods]
        shifts = torch.cartesian_prod(*turns).view(-1, len(turns))
        wound = torch.stack([self.free.log_prob(nearest + shift) for shift in shifts]).logsumexp(0)
        return torch.where(space.holds(u), wound - space.log_jacobian(nearest).sum(-1), -math.inf)

    def mean_log_jacobian(self) -> Tensor:
        return super().mean_log_jacobian() + self.space.wrapping_entropy(self.free)


def _with(law: FreeLaw, mean: Tensor, variance: Tensor) -> FreeLaw:
    """Give `law` other moments, of any number of coordinates."""
    return (
        type(law)(mean, variance, law.form) if isinstance(law, Mapped) else Gaussian(mean, variance)
    )
