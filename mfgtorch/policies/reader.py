"""What a network reads of an agent's state and, under common noise, of the crowd.

Without common noise the crowd's path is fixed, so the step says all there is to know of it. With
it the network reads the crowd's mean and spread, learned features of its shape (Deep Sets; Zaheer
et al., 2017), and any features of the user's own.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from mfgtorch.errors import SettingError
from mfgtorch.policies.base import Layout
from mfgtorch.population import States
from mfgtorch.spaces import TURN, StateSpace, average

CrowdFeatures = Callable[[States], Tensor]

_HIDDEN, _LEARNED = 16, 4
_POOLED = 1024  # particles of each scenario whose shape is read
_LEAST_CHANGE = 0.25  # of the crowd's mean, in its spreads, or of its log variance, as a unit
_ROUNDING = 1e-9  # a spread below this share of the mean is none


class Reader(nn.Module):
    """Maps states [..., C, n, d] in a crowd to a network's inputs, [..., C, n, `size`].

    The first d inputs follow the state's coordinates, and the last few the crowd's shape.
    """

    def __init__(self, layout: Layout, features: CrowdFeatures | None = None) -> None:
        super().__init__()
        self.space, self.features, self.common = layout.state_space, features, layout.common_noise
        self.circles = [axis for axis in range(layout.state_dim) if self.space.period_of(axis)]
        own = layout.state_dim + len(self.circles)
        self.own = self.size = own
        if features is not None and not self.common:
            remedy = "without common noise the step tells all about the crowd; leave them out"
            raise SettingError("policy.features", _name(features), remedy)
        if self.common:
            self.inner = nn.Parameter(torch.zeros(own + 1, _HIDDEN, dtype=torch.float32))
            self.outer = nn.Parameter(torch.zeros(_HIDDEN, _LEARNED, dtype=torch.float32))
            self.size = own + self.summary(_example(layout)).shape[-1]

    @torch.no_grad()
    def restart(self, generator: torch.Generator) -> None:
        """Draw the weights of the learned features."""
        for matrix in self.parameters():
            drawn = torch.randn(matrix.shape, generator=generator, dtype=torch.float32)
            matrix.copy_(drawn / math.sqrt(len(matrix)))

    def forward(self, x: Tensor, crowd: States) -> Tensor:
        y = self.embedded(x)
        if not self.common:
            return y
        summary = self.summary(crowd)
        y = y - summary[..., : y.shape[-1]]
        return torch.cat([y, summary.expand(*y.shape[:-1], -1)], -1)

    def limited(self, gain: Tensor) -> Tensor:
        """Keep the inputs' `gain` [N, size] from magnifying a crowd's noise."""
        if not self.common:
            return gain
        own = self.own
        state, mean, spread, given, shape = gain.tensor_split([own, 2 * own, 3 * own, -_LEARNED], 1)
        mean = torch.where(state > 0, mean.minimum(state / _LEAST_CHANGE), mean)
        spread = spread.clamp_max(1 / _LEAST_CHANGE)
        return torch.cat([state, mean, spread, given, torch.ones_like(shape)], 1)

    def embedded(self, x: Tensor) -> Tensor:
        """Return the chart's points, with a sine for each circle and their cosines at the end."""
        y = self.space.chart(x)
        if not self.circles:
            return y
        columns = list(y.unbind(-1))
        for axis in self.circles:
            angle = columns[axis] * (TURN / self.space.period_of(axis))
            columns[axis] = angle.sin()
            columns.append(angle.cos())
        return torch.stack(columns, -1)

    def summary(self, crowd: States) -> Tensor:
        """Return the numbers [C, 1, j] that stand for the crowd, of which its mean comes first."""
        y = self.embedded(crowd.particles)
        if self.circles or self.space.positive:
            mean, variance = StateSpace().moments(y, crowd.shares)
        else:
            mean, variance = crowd.mean, crowd.variance
        # A shared factor has no spread, so its log variance is read as 0.
        least = _ROUNDING**2 * mean.detach().square()
        spread = variance > least
        variance = torch.where(spread, variance, 1.0)
        standard = ((y[..., :_POOLED, :] - mean) * (spread * variance.rsqrt())).float()
        hidden = nn.functional.silu(standard @ self.inner[:-1] + self.inner[-1])
        shares = None if crowd.shares is None else crowd.shares[..., :_POOLED, :].float()
        shape = (average(hidden, shares) @ self.outer).to(mean)
        own = [] if self.features is None else [self._own(self.features, crowd)]
        return torch.cat([mean, variance.log(), *own, shape], -1)

    def _own(self, features: CrowdFeatures, crowd: States) -> Tensor:
        key, wanted = "policy.features", (*crowd.mean.shape[:-1],)
        try:
            values = features(crowd)
        except Exception as error:
            remedy = f"it raised {type(error).__name__}: {error}; it may read the crowd's states"
            raise SettingError(key, _name(features), remedy) from error
        if not isinstance(values, Tensor) or values.shape[:-1] != wanted:
            got = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
            remedy = f"it returned {got}; return a tensor [scenarios, 1, j], as crowd.average does"
            raise SettingError(key, _name(features), remedy)
        return values.to(crowd.mean)


def _name(features: CrowdFeatures) -> str:
    return str(getattr(features, "__name__", type(features).__name__))


def _example(layout: Layout) -> States:
    """Return a crowd near the start, on which to count the features."""
    centre = torch.tensor(layout.centre, dtype=torch.float64).expand(layout.state_dim)
    ramp = torch.linspace(0.9, 1.1, 16, dtype=torch.float64)[:, None]
    return States.of((centre * ramp + 0.1 * ramp).expand(2, -1, -1), layout.period)
