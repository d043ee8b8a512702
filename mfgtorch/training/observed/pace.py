"""Anderson's rule, for a residual that is measured with noise."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from mfgtorch.training.sweeps.anderson import Anderson

_MEMORY = 8
_CLEAR = 3.0  # standard errors from which a change of the residual is not noise
_SLOWEST = 0.1  # the least share of a lasting error that is taken to show in the residual
_SHORT, _KEPT = 0.5, 0.8  # of a plain step; of the residual
_FAR = 0.3
_ALONG = 0.3  # the share of the noise that is taken to lie along one direction


class Pace(Anderson):
    """Set `noise`, the residual's standard error, before each step.

    Its mix of past steps also averages their noise. After a step, `remaining` tells how far the
    policy would still drift along the way that it has been going. Where the crowd reinforces an
    error, that is far more than the residual.
    """

    def __init__(self, parameters: Iterable[nn.Parameter]) -> None:
        super().__init__(parameters, _MEMORY)
        self.param_groups[0] |= {"share": 1.0, "noises": [], "promised": math.inf}
        self.param_groups[0]["remaining"] = self.noise = 0.0

    @property
    def remaining(self) -> float:
        """It can outlast a step, so it lies in the group, which a checkpoint holds."""
        return self.param_groups[0]["remaining"]

    def forget(self) -> None:
        """The past residuals would mislead."""
        self.state.clear()
        self.param_groups[0] |= {"linked": False, "noises": [], "promised": math.inf}

    def step(self, closure: Any = None) -> Any:
        """A short step that promised to remove a clear residual, and did not, ends the memory."""
        if not self.metrics:  # nothing has been aimed at
            return closure and closure()
        group = self.param_groups[0]
        super().step(closure)
        group["refusals"] *= self.residual < _FAR
        failed, short = (
            self.residual > group["promised"],
            self.length < _SHORT * group["share"] * self.residual,
        )
        clear = self.residual > _CLEAR * self.noise
        group["promised"] = _KEPT * self.residual if short and clear else math.inf
        if failed and clear:
            self.forget()

    def system(self, gram: Tensor) -> tuple[Tensor, Tensor]:
        """Each past residual's noise comes with it, so a mix pays for that."""
        group, (changes, pulls) = self.param_groups[0], super().system(gram)
        earlier = group["noises"] if group["linked"] else group["noises"][1:]
        group["noises"] = [self.noise, *earlier][: len(pulls) + 1]
        costs = (_CLEAR * gram.new_tensor(group["noises"])).square()
        shares = torch.eye(len(costs)).to(gram).diff(dim=1)  # of each residual in each change
        if group["linked"] and gram[0, 0] > max(_FAR**2, 4 * float(gram[2, 2])):
            return changes, 0 * pulls  # the laws are still moving as fast as they may
        return changes + shares.T * costs @ shares, pulls - costs[0] * shares[0]

    def damping(self, gram: Tensor) -> float:
        steps, changes = gram[1::2, 1::2], gram[2::2, 1::2]
        lengths, falls = (part.cumsum(0).cumsum(1).diagonal() for part in (steps, -changes))
        along = (gram[0, 1::2].cumsum(0) / lengths.sqrt()).clamp_min(0) + _ALONG * self.noise
        noises = gram.new_tensor(self.param_groups[0]["noises"][: len(lengths)])
        travelled = lengths > (_CLEAR * noises.cummax(0).values.clamp_min(self.noise)).square()
        remaining = along / (falls / lengths).clamp_min(_SLOWEST)
        self.param_groups[0]["remaining"] = float(remaining.where(travelled, 0.0).max())
        signal = float(gram[2, 2]) - _CLEAR**2 * (self.noise**2 + float(noises[0]) ** 2)
        return math.sqrt(float(gram[1, 1]) / signal) if signal > 0 else 1.0
