"""Policies whose mean is linear in the distance to the population's mean."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from mfgtorch.approximation import over_time
from mfgtorch.errors import SettingError, check_count, check_number
from mfgtorch.policies.base import Layout, Plan, Policy, Schedule
from mfgtorch.population import States


class ConstantGainPolicy(Policy):
    """The paper's policy N(M̂ (m_s - x), σ̂²_s): one gain and a variance for each step.

    It starts from M̂ ~ N(`initial_gain`, `initial_gain_sd`²) and from standard deviations
    σ̂_s ~ N(`initial_sigma`, `initial_sigma_sd`²). With `logarithmic=False` the parameters are
    the variances themselves, as in Algorithm 1, and nothing keeps them positive.
    """

    def __init__(
        self,
        initial_gain: float = 0.5,
        initial_gain_sd: float = 1.0,
        initial_sigma: float = 0.5,
        initial_sigma_sd: float = 0.1,
        logarithmic: bool = True,
    ) -> None:
        super().__init__()
        check_number("initial_gain", initial_gain)
        check_number("initial_gain_sd", initial_gain_sd, least=0)
        check_number("initial_sigma", initial_sigma, above=0)
        check_number("initial_sigma_sd", initial_sigma_sd, least=0)
        self.initial_gain, self.initial_gain_sd = initial_gain, initial_gain_sd
        self.initial_sigma, self.initial_sigma_sd = initial_sigma, initial_sigma_sd
        self.logarithmic = logarithmic
        self.variance_name = "log_variance" if logarithmic else "variance"

    def shapes(self, layout: Layout) -> dict[str, tuple[int, ...]]:
        if layout.state_dim != layout.action_dim:
            raise SettingError(
                "policy", "constant_gain", "needs as many actions as states; use policy=linear"
            )
        return {"gain": (1,), self.variance_name: (layout.steps, layout.action_dim)}

    def draw(self, generator: torch.Generator) -> dict[str, Tensor | float]:
        shape = (self.layout.steps, self.layout.action_dim)
        gain = torch.randn(1, generator=generator, dtype=torch.float64)
        sigma = torch.randn(shape, generator=generator, dtype=torch.float64)
        variance = (self.initial_sigma + self.initial_sigma_sd * sigma).square()
        return {
            "gain": self.initial_gain + self.initial_gain_sd * gain,
            self.variance_name: variance.log() if self.logarithmic else variance,
        }

    def plan_from(self, parameters: Mapping[str, Tensor]) -> Plan:
        values = parameters[self.variance_name].transpose(0, 1)[:, :, None, None]
        gain = parameters["gain"][:, None, None].expand(self.layout.steps, -1, -1, -1, -1)
        return Plan((gain,), values.exp() if self.logarithmic else values)

    def mean(self, coefficients: tuple[Tensor, ...], x: Tensor, crowd: States) -> Tensor:
        return coefficients[0] * self.layout.gap(crowd, x)

    def schedule(self, vectors: Tensor) -> Schedule:
        (gain,), variance = self.plan(vectors)
        variance = variance[:, :, 0, 0]
        gain = torch.diag_embed(gain[:, :, 0, 0].expand_as(variance))
        return Schedule(variance, gain, torch.zeros_like(variance))


class LinearPolicy(Policy):
    """N(K_s (m_s - x) + c_s, σ²_s), with a gain matrix, an offset and a variance for each step.

    With `diagonal=True` each action coordinate reads only its own state coordinate.
    """

    def __init__(self, diagonal: bool = False, initial_variance: float = 0.25) -> None:
        super().__init__()
        check_number("initial_variance", initial_variance, above=0)
        self.diagonal, self.initial_variance = diagonal, initial_variance

    def _count(self, layout: Layout) -> int:
        return layout.steps

    def shapes(self, layout: Layout) -> dict[str, tuple[int, ...]]:
        if self.diagonal and layout.state_dim != layout.action_dim:
            raise SettingError(
                "policy.diagonal", True, "needs as many actions as states; set it to false"
            )
        per_action = (self._count(layout), layout.action_dim)
        gain = per_action if self.diagonal else (*per_action, layout.state_dim)
        return {"gain": gain, "offset": per_action, "log_variance": per_action}

    def draw(self, generator: torch.Generator) -> dict[str, Tensor | float]:
        return {"log_variance": math.log(self.initial_variance)}

    def plan_from(self, parameters: Mapping[str, Tensor]) -> Plan:
        gain, offset, log_variance = (
            over_time(parameters[name], self.layout.steps)
            for name in ("gain", "offset", "log_variance")
        )
        gain = gain[:, :, None, None] if self.diagonal else gain.mT[:, :, None]
        return Plan((gain, offset[:, :, None, None]), log_variance.exp()[:, :, None, None])

    def mean(self, coefficients: tuple[Tensor, ...], x: Tensor, crowd: States) -> Tensor:
        (gain, offset), gap = coefficients, self.layout.gap(crowd, x)
        if self.diagonal or self.layout.state_dim == 1:
            return torch.addcmul(offset, gain, gap)
        return gap @ gain + offset

    def schedule(self, vectors: Tensor) -> Schedule:
        (gain, offset), variance = self.plan(vectors)
        gain = torch.diag_embed(gain[:, :, 0, 0]) if self.diagonal else gain[:, :, 0].mT
        return Schedule(variance[:, :, 0, 0], gain, offset[:, :, 0, 0])


class SmoothPolicy(LinearPolicy):
    """A linear policy whose gain, offset and log-variance are cubic splines in time.

    Each has `knots` coefficients however long the horizon is, or N if that is fewer.
    """

    def __init__(
        self, knots: int = 6, diagonal: bool = False, initial_variance: float = 0.25
    ) -> None:
        super().__init__(diagonal, initial_variance)
        check_count("knots", knots)
        self.knots = knots

    def _count(self, layout: Layout) -> int:
        return min(self.knots, layout.steps)
