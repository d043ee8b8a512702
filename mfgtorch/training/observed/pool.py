"""The rounds to learn from, and how many more to play."""

import math
from dataclasses import dataclass, field
from typing import Any

from mfgtorch.simulation.rounds import Rounds
from mfgtorch.training.observed.credit import credited
from mfgtorch.training.observed.reading import Errors

_MOST_KEPT = 2**23  # numbers, between two steps and so in a checkpoint
_CLOSE = 3.0  # a batch is kept while the policy has since moved by at most this many errors
_FAR = 0.05
_ROUGH = 0.15  # an error above which more steps help more than larger batches


@dataclass
class Pool:
    """A past round met another crowd, which biases the fit by about the policies' distance.

    So it is reused only while that distance is of the size of the fit's own error.
    """

    wanted: int  # paths in the next fit
    batches: list[Rounds] = field(default_factory=list)
    moved: list[float] = field(default_factory=list)  # by the policy, since each batch
    residuals: list[float] = field(default_factory=list)

    @property
    def size(self) -> int:
        return sum(batch.size for batch in self.batches)

    @property
    def fresh(self) -> int:
        """The paths of the present policy."""
        return sum(b.size for b, moved in zip(self.batches, self.moved, strict=True) if not moved)

    @property
    def lacking(self) -> int:
        """The paths to play before the next fit. A third of it at least must be `fresh`."""
        return max(self.wanted - self.size, self.wanted // 3 - self.fresh, 0)

    def add(self, batch: Rounds, period: float | None) -> None:
        """One of the present policy. A black box's has met one crowd, so it is credited alone."""
        self.batches.append(credited(batch, period) if batch.relaxed else batch)
        self.moved.append(0.0)

    def joined(self) -> Rounds:
        """All that it holds, the latest first."""
        return Rounds.joined(self.batches[::-1])

    def advance(self, errors: Errors, step: float, goal: float) -> None:
        """Note a fit with these `errors`, after which the policy has moved by `step`."""
        floor, error = math.hypot(errors.noise, errors.misfit), errors.total(0.0)
        stalled = len(self.residuals) > 2 and errors.residual > 0.8 * min(self.residuals[-3:])
        growth = 1.3 if stalled else 1.0
        if errors.residual < _CLOSE * floor or errors.residual < error:
            growth = 1.4 if error > _ROUGH else min(max(1.2 * (error / goal) ** 2, 1.4), 3.0)
        growth = 1.0 if errors.total(errors.residual) < goal / 2 else growth
        self.wanted = round(growth * max(self.wanted, self.size * (growth > 1)))
        self.residuals = [*self.residuals[-3:], errors.residual]
        self.moved = [math.hypot(moved, step) + 1e-100 for moved in self.moved]
        self.forget(min(_CLOSE * floor, _FAR))

    def forget(self, distance: float) -> None:
        """Drop the batches since which the policy has moved further, and any too many to save."""
        batches = self.batches
        while batches and (
            self.moved[0] > distance or sum(b.entries for b in batches) > _MOST_KEPT
        ):
            del batches[0], self.moved[0]

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"batches": [batch._asdict() for batch in self.batches]}

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> "Pool":
        batches = [Rounds(**batch) for batch in state["batches"]]
        return Pool(state["wanted"], batches, state["moved"], state["residuals"])
