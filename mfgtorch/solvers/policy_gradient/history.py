"""What policy gradient remembers of each outer iteration, and of its warm-up."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.entropy import Regulariser
from mfgtorch.solvers.policy_gradient.estimators import Estimate
from mfgtorch.solvers.policy_gradient.tuning import TUNING

ESTIMATES = ("value", "gradient", "curvature")  # the saved names of an `Estimate`'s parts


class Sample(NamedTuple):
    """One inner step."""

    vector: Tensor  # the parameters after it
    estimate: Estimate  # at the parameters before it
    paths: int


@dataclass
class History:
    """Averages over each outer iteration in the later half of the run, weighted by paths.

    Which half that is depends only on the iterations done so far. So a run that is extended ends
    exactly as one that was long from the start.
    """

    iterations: int = 0
    records: list[dict[str, Tensor]] = field(default_factory=list)
    damping: float = 1.0  # multiplies the rate of a self-scaling step rule
    reversals: int = 0  # positive: reversals in a row; negative: steady moves in a row

    def append(self, samples: list[Sample], gap: Tensor) -> None:
        """Close an outer iteration. `gap` is the population's distance from the belief."""
        weights = gap.new_tensor([sample.paths for sample in samples])
        record = {"weight": weights.sum(), "gap": gap}
        columns = zip(*((sample.vector, *sample.estimate) for sample in samples), strict=True)
        for name, column in zip(("vector", *ESTIMATES), columns, strict=True):
            if column[0] is not None:
                record[name] = torch.tensordot(weights / weights.sum(), torch.stack(column), 1)
        self.iterations += 1
        self.records.append(record)
        self._adapt_damping()
        self.records = self.records[-max(3, self._tail_length) :]

    def tail(self, name: str) -> Tensor:
        """Stack one quantity over the later half of the iterations."""
        return torch.stack([record[name] for record in self.records[-self._tail_length :]])

    def average(self, name: str) -> Tensor:
        """Return the weighted average of `tail`."""
        weights = self.tail("weight")
        return torch.tensordot(weights / weights.sum(), self.tail(name), 1)

    @property
    def _tail_length(self) -> int:
        return (self.iterations + 1) // 2

    def _adapt_damping(self) -> None:
        """Slow down while policy and population overshoot each other, and recover afterwards."""
        if len(self.records) < 3:
            return
        before, last = torch.stack([r["vector"] for r in self.records[-3:]]).diff(dim=0)
        kept = float(last @ before / (before @ before))
        if kept < -0.8:
            self.reversals = max(self.reversals, 0) + 1
        else:
            self.reversals = min(self.reversals, 0) - 1 if kept > 0.3 else 0
        if self.reversals in (4, -2):
            factor = 0.5 if self.reversals > 0 else 2.0
            self.damping = min(max(factor * self.damping, 1 / 64), 1.0)
            self.reversals = 0


@dataclass(frozen=True)
class WarmUpEntropy(Regulariser):
    """Shannon's entropy alone, at the total temperature of `own`."""

    own: Regulariser

    def temperature(self, t: Tensor) -> Tensor | float:
        return self.own.temperature(t) + self.own.cross_entropy


@dataclass
class WarmUp:
    """Decides when a run under cross-entropy ends its warm-up.

    Far from the equilibrium, the bonus for differing from the crowd makes the best response
    unbounded. So the solver first plays the Shannon game at the same total temperature, whose
    variances are about right, and turns the cross-entropy on once they have settled.
    """

    active: bool
    iterations: int = 0  # the outer iterations spent on it
    calm: int = 0

    def observe(self, change: float) -> None:
        """Note one step's change in the mean log-variance."""
        self.calm = self.calm + 1 if abs(change) < TUNING.calm_change else 0

    def end_iteration(self, steps: int) -> None:
        """End the warm-up if it is time. Only now has the population caught up."""
        if self.active:
            self.iterations += 1
            self.active = self.calm < TUNING.calm_steps and steps < TUNING.most_warm_up_steps
