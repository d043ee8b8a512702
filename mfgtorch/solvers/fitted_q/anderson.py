"""Anderson acceleration for a residual that is measured with noise."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from mfgtorch.equilibrium import Anderson
from mfgtorch.solvers.fitted_q.tuning import TUNING

_SHORT, _KEPT = 0.5, 0.8  # a short step, beside a plain one; the residual that it may leave


class NoisyAnderson(Anderson):
    """Takes a `noise`, the residual's standard error, before each step.

    Its mix of past steps also averages their noise. After a step, `remaining` tells how far the
    policy would still drift along the way that it has been going. Where the crowd reinforces an
    error, that is far more than the residual.
    """

    def __init__(self, parameters: Iterable[nn.Parameter]) -> None:
        super().__init__(parameters, TUNING.memory)
        self.param_groups[0] |= {"lr": 1.0, "noises": [], "promised": math.inf}
        self.param_groups[0]["remaining"] = self.noise = 0.0

    @property
    def remaining(self) -> float:
        """The drift that is left. It lies in the group, so that a checkpoint holds it."""
        return self.param_groups[0]["remaining"]

    def forget(self) -> None:
        """Drop the past residuals, which would mislead."""
        self.state.clear()
        self.param_groups[0] |= {"linked": False, "noises": [], "promised": math.inf}

    def step(self, closure: Any = None) -> Any:
        """Move, and drop the memory if a short step has failed to remove a clear residual."""
        if not self.metrics:  # there is no residual
            return closure and closure()
        group = self.param_groups[0]
        super().step(closure)
        group["refusals"] *= self.residual < TUNING.far
        failed = self.residual > group["promised"]
        short = self.length < _SHORT * group["lr"] * self.residual
        clear = self.residual > TUNING.clear * self.noise
        group["promised"] = _KEPT * self.residual if short and clear else math.inf
        if failed and clear:
            self.forget()

    def system(self, gram: Tensor) -> tuple[Tensor, Tensor]:
        """Charge each mix for the noise of the past residuals that it takes."""
        group, (changes, pulls) = self.param_groups[0], super().system(gram)
        earlier = group["noises"] if group["linked"] else group["noises"][1:]
        group["noises"] = [self.noise, *earlier][: len(pulls) + 1]
        costs = (TUNING.clear * gram.new_tensor(group["noises"])).square()
        shares = torch.eye(len(costs)).to(gram).diff(dim=1)  # of each residual in each change
        if group["linked"] and gram[0, 0] > max(TUNING.far**2, 4 * float(gram[2, 2])):
            return changes, 0 * pulls  # the laws are still moving as fast as they may
        return changes + shares.T * costs @ shares, pulls - costs[0] * shares[0]

    def damping(self, gram: Tensor) -> float:
        steps, changes = gram[1::2, 1::2], gram[2::2, 1::2]
        lengths, falls = (part.cumsum(0).cumsum(1).diagonal() for part in (steps, -changes))
        along = (gram[0, 1::2].cumsum(0) / lengths.sqrt()).clamp_min(0) + TUNING.along * self.noise
        noises = gram.new_tensor(self.param_groups[0]["noises"][: len(lengths)])
        noise = noises.cummax(0).values.clamp_min(self.noise)
        travelled = lengths > (TUNING.clear * noise).square()
        remaining = along / (falls / lengths).clamp_min(TUNING.slowest)
        self.param_groups[0]["remaining"] = float(remaining.where(travelled, 0.0).max())
        signal = float(gram[2, 2]) - TUNING.clear**2 * (self.noise**2 + float(noises[0]) ** 2)
        return math.sqrt(float(gram[1, 1]) / signal) if signal > 0 else 1.0
