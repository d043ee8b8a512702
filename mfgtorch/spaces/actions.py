"""Action spaces: all of ℝᵏ, a box, and a finite set.

Solvers search over free coordinates v in ℝᵏ, where nothing is forbidden. The space maps them to
actions u, and their laws to laws of actions.
"""

import math
from typing import Self

import torch
from torch import Tensor

from mfgtorch.spaces.bounded import Bounded, FreeLaw
from mfgtorch.spaces.box import Box, strictly_inside
from mfgtorch.spaces.categorical import USUAL_GAP, Categorical
from mfgtorch.spaces.distance import action_unit
from mfgtorch.spaces.finite import FiniteSet
from mfgtorch.spaces.gaussian import Gaussian
from mfgtorch.spaces.laws import Law, free_law

EDGE = 4.5  # the free coordinate that stands for a bound itself; Φ(-4.5) is 3·10⁻⁶
_FAR = 35.0  # beyond it the normal tail would underflow
_LEAST_SENSITIVITY = 0.03  # the least that a squared error of a free coordinate counts
_LOG_ROOT = 0.5 * math.log(2 * math.pi)


class ActionSpace:
    """The space ℝᵏ, whose free coordinates are the actions themselves."""

    box: Box | None = None
    choices: FiniteSet | None = None  # all the actions, if they are finitely many
    periods: tuple[float, ...] = ()  # of each coordinate, or 0; empty if none is a circle

    def among(self, agents: slice | Tensor) -> Self:
        """Return the space of some of the agents, if theirs differ."""
        return self

    def ends(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the lowest and the highest actions, which broadcast against actions `like`."""
        low, high = self.box or ((-math.inf,), (math.inf,))
        return like.new_tensor(low), like.new_tensor(high)

    def action(self, v: Tensor) -> Tensor:
        """Map free coordinates [..., k] to actions."""
        return v

    def free(self, u: Tensor) -> Tensor:
        """Map actions to free coordinates. One outside the space counts as the nearest inside."""
        return u

    def log_jacobian(self, v: Tensor) -> Tensor:
        """Return the logarithm of each coordinate's derivative of `action`, [..., k]."""
        return torch.zeros_like(v)

    def clamp(self, u: Tensor) -> Tensor:
        """Return the nearest allowed actions."""
        return u

    def difference(self, change: Tensor) -> Tensor:
        """Return the shortest change of an action that has the same effect as `change`."""
        return change

    def wrap(self, u: Tensor) -> Tensor:
        """Bring each angle among the actions `u` into [0, its period)."""
        return u

    def beside_last(self, u: Tensor) -> Tensor:
        """Shift each angle in `u` [m, ..., k] by whole turns, to lie nearest to the last row's."""
        return u

    def unwrapped(self, u: Tensor) -> Tensor:
        """Return the actions `u` [n, k] with any circle cut open opposite to their mean."""
        return u

    def moments(self, u: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of actions `u` [Q, ..., k], with `weights` like them."""
        mean = self.clamp((weights * u).sum(0))
        return mean, (weights * (u - mean).square()).sum(0)

    def embedded(self, law: FreeLaw) -> FreeLaw:
        """Give `law` the means that are fitted and interpolated. There may be more than k."""
        return law

    def unembedded(self, law: FreeLaw) -> FreeLaw:
        """Invert `embedded`."""
        return law

    def comparable(self, mean: Tensor, variance: Tensor) -> Gaussian:
        """Embed the moments of actions, so that their differences measure those of the laws."""
        return Gaussian(mean, variance)

    def least_units(self, like: Tensor) -> Tensor:
        """Return the least units for errors of those means. An angle's is one radian."""
        return like.new_zeros(())

    def wrapping_entropy(self, law: FreeLaw) -> Tensor | float:
        """Return the entropy that is lost where several free coordinates give the same action."""
        return 0.0

    def limit(self, v: Tensor, edge: float = EDGE) -> Tensor:
        """Keep the free coordinates `v` from going further towards a bound than `edge`."""
        return v

    def law(self, free: FreeLaw) -> Law:
        """Return the law of the actions whose free coordinates have the law `free`."""
        return free

    def unregularised(self, mean: Tensor) -> Tensor:
        """Map the free means of a law without entropy to numbers that can be interpolated.

        Those are the action itself, since near a bound its free coordinates leap.
        """
        return self.action(mean)

    def from_unregularised(self, numbers: Tensor) -> Tensor:
        """Invert `unregularised`."""
        return self.free(numbers)

    def approximate(self, mean: Tensor, variance: Tensor, edge: float = EDGE) -> Gaussian:
        """Return a law of the free coordinates whose actions have roughly these moments."""
        return Gaussian(mean, variance)

    def match(self, free: FreeLaw, mean: Tensor, variance: Tensor) -> FreeLaw:
        """Shift and scale the law `free` until its actions have these moments."""
        return free.with_moments(mean, variance)

    def adopt(self, law: Law) -> FreeLaw:
        """Express `law` in these free coordinates. One from another space lends its moments."""
        space = law.space if isinstance(law, Bounded) else ActionSpace()
        if (space.box, space.periods) == (self.box, self.periods):
            return free_law(law)
        return self.approximate(law.mean, law.variance, 2.0)

    def error_scale(self, law: FreeLaw, weights: Tensor, exploring: bool) -> tuple[Tensor, Tensor]:
        """Return the unit [k] for errors of the free means, and the weight of each one's square.

        Without `exploring`, the weights are for the squared errors of the action itself.
        """
        unit = action_unit(law.mean, law.variance.sqrt(), weights)
        return unit, torch.ones_like(unit)


class BoundedActions(ActionSpace):
    """A box of actions, as the image of a smooth map.

    Between two bounds the map is the normal distribution function, and above one it is the
    exponential law's quantile of that. So a law that is flat, or pressed against a bound, is about
    normal in the free coordinates.
    """

    box: Box

    def __init__(self, box: Box) -> None:
        self.box = box

    def action(self, v: Tensor) -> Tensor:
        return self.box.each(_action, v)

    def free(self, u: Tensor) -> Tensor:
        return self.box.each(_free, self.clamp(u))

    def log_jacobian(self, v: Tensor) -> Tensor:
        return self.box.each(_log_jacobian, v)

    def clamp(self, u: Tensor) -> Tensor:
        return self.box.clamp(u)

    def holds(self, u: Tensor) -> Tensor:
        """Tell whether the actions [..., k] are allowed, [...]."""
        return self.box.holds(u)

    def limit(self, v: Tensor, edge: float = EDGE) -> Tensor:
        pairs = list(zip(*self.box, strict=True))
        least = [-edge if max(low, -high) > -math.inf else -math.inf for low, high in pairs]
        most = [edge if high - low < math.inf else math.inf for low, high in pairs]
        return v.clamp(v.new_tensor(least), v.new_tensor(most))

    def law(self, free: FreeLaw) -> Law:
        return Bounded(free, self)

    def approximate(self, mean: Tensor, variance: Tensor, edge: float = EDGE) -> Gaussian:
        v = self.limit(self.free(mean), edge)
        return Gaussian(v, (variance * (-2 * self.log_jacobian(v)).exp()).clamp_max(1))

    def match(self, free: FreeLaw, mean: Tensor, variance: Tensor) -> FreeLaw:
        return Bounded(free, self).matching(mean, variance).free

    def error_scale(self, law: FreeLaw, weights: Tensor, exploring: bool) -> tuple[Tensor, Tensor]:
        # Near a bound an error of the free mean hardly moves the action, but it changes its spread.
        mean, variance = self.law(Gaussian(*law))
        square = action_unit(mean, variance.sqrt(), weights).square()
        if exploring:
            widening = self.log_jacobian(law.mean + 0.5) - self.log_jacobian(law.mean - 0.5)
            sensitivity = variance / law.variance / square + widening.square()
        else:
            sensitivity = (2 * self.log_jacobian(law.mean)).exp() / square
        sensitivity = sensitivity.nan_to_num(0, 0, 0).flatten(0, 1)
        usual = (weights.flatten() @ sensitivity / weights.sum()).clamp_min(_LEAST_SENSITIVITY)
        return usual.rsqrt(), (sensitivity if exploring else 1 / square) / usual


class FiniteActions(ActionSpace):
    """The `choices`. A single action is its own free coordinates, and a law has its logits."""

    choices: FiniteSet

    def __init__(self, choices: FiniteSet) -> None:
        self.choices = choices

    def action(self, v: Tensor) -> Tensor:
        return self.choices.nearest(v)

    def clamp(self, u: Tensor) -> Tensor:
        return self.choices.nearest(u)

    def law(self, free: FreeLaw) -> Categorical:
        return Categorical.of(free.mean, self.choices)

    def unregularised(self, mean: Tensor) -> Tensor:
        """Return the probabilities, since such a law may still be mixed."""
        return mean.softmax(-1)

    def from_unregularised(self, numbers: Tensor) -> Tensor:
        return Categorical.from_probs(numbers, self.choices).free.mean.log_softmax(-1)

    def adopt(self, law: Law) -> FreeLaw:
        return free_law(law)

    def error_scale(self, law: FreeLaw, weights: Tensor, exploring: bool) -> tuple[Tensor, Tensor]:
        if not exploring:  # the logits are then the Q-values, in a unit far below their gaps
            unit = law.mean.new_full(law.mean.shape[-1:], USUAL_GAP)
            return unit, unit.square()
        probs = law.mean.softmax(-1).nan_to_num(0).flatten(0, 1)
        sensitivity = probs * (1 - probs)  # Fisher's information, without its correlations
        usual = (weights.flatten() @ sensitivity / weights.sum()).clamp_min(_LEAST_SENSITIVITY)
        return usual.rsqrt(), sensitivity / usual


def _exponential(v: Tensor) -> Tensor:
    """Return -ln Φ(-v), several times faster than torch's `log_ndtr` does."""
    tail = 0.5 * torch.special.erfc(v.abs().clamp_max(_FAR) * math.sqrt(0.5))
    quantile = -torch.where(v < 0, torch.log1p(-tail), tail.log())
    if v.numel() and not (v.device.type == "cpu" and v.max() <= _FAR):
        far = v.clamp_min(_FAR)
        quantile = quantile + 0.5 * (far.square() - _FAR**2) + (far / _FAR).log()
    return quantile


def _action(v: Tensor, low: float, high: float) -> Tensor:
    if math.isfinite(high - low):
        tail = (0.5 * (high - low)) * torch.special.erfc(v * -math.sqrt(0.5))
        return strictly_inside(low + tail, low, high)
    if math.isinf(low) and math.isinf(high):
        return v
    distance = _exponential(v)
    return strictly_inside(low + distance if math.isfinite(low) else high - distance, low, high)


def _log_jacobian(v: Tensor, low: float, high: float) -> Tensor:
    if math.isfinite(high - low):
        return math.log(high - low) - _LOG_ROOT - 0.5 * v.square()
    if math.isinf(low) and math.isinf(high):
        return torch.zeros_like(v)
    near = v.clamp_max(_FAR)
    return _exponential(near) - 0.5 * near.square() - _LOG_ROOT + (v.clamp_min(_FAR) / _FAR).log()


def _free(u: Tensor, low: float, high: float) -> Tensor:
    if math.isfinite(high - low):
        score = torch.special.ndtri(torch.minimum(u - low, high - u) / (high - low))
        return torch.where(u - low < high - u, score, -score)
    if math.isinf(low) and math.isinf(high):
        return u
    distance = u - low if math.isfinite(low) else high - u
    near = torch.special.ndtri(-torch.expm1(-distance.clamp_max(10)))
    far = (2 * distance.clamp_min(10)).sqrt()
    for _ in range(4):  # Newton's method, where the inverse above would overflow
        miss = _exponential(far) - distance.clamp_min(10)
        far = far - miss * (-_log_jacobian(far, 0.0, math.inf)).exp()
    return torch.where(distance < 10, near, far)
