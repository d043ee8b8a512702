"""The replay buffer: the episodes to learn from, and how many more to play."""

import math
from dataclasses import dataclass, field

from mfgtorch.simulation import Episodes
from mfgtorch.solvers.fitted_q.decomposition import decomposed
from mfgtorch.solvers.fitted_q.report import FitErrors
from mfgtorch.solvers.fitted_q.tuning import TUNING
from mfgtorch.spaces import StateSpace
from mfgtorch.storage.records import State
from mfgtorch.storage.solver_states import EPISODES, REPLAY


@dataclass
class ReplayBuffer:
    """Keeps past episodes while the policy has moved by no more than the fit's own error.

    They met another crowd, which biases the fit by about the policies' distance.
    """

    wanted: int  # paths in the next fit
    batches: list[Episodes] = field(default_factory=list)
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

    def add(self, batch: Episodes, space: StateSpace) -> None:
        """Add a batch of the present policy. A black box's is decomposed alone, in its crowd."""
        self.batches.append(decomposed(batch, space) if batch.relaxed else batch)
        self.moved.append(0.0)

    def joined(self) -> Episodes:
        """Return all the episodes, the latest first."""
        return Episodes.joined(self.batches[::-1])

    def advance(self, errors: FitErrors, step: float, goal: float) -> None:
        """Note a fit with these `errors`, after which the policy has moved by `step`."""
        floor, error = math.hypot(errors.noise, errors.misfit), errors.total(0.0)
        stalled = len(self.residuals) > 2 and errors.residual > 0.8 * min(self.residuals[-3:])
        growth = 1.3 if stalled else 1.0
        if errors.residual < TUNING.close * floor or errors.residual < error:
            needed = min(max(1.2 * (error / goal) ** 2, 1.4), 3.0)
            growth = 1.4 if error > TUNING.rough else needed
        growth = 1.0 if errors.total(errors.residual) < goal / 2 else growth
        self.wanted = round(growth * max(self.wanted, self.size * (growth > 1)))
        self.residuals = [*self.residuals[-3:], errors.residual]
        self.moved = [math.hypot(moved, step) + 1e-100 for moved in self.moved]
        self.forget(min(TUNING.close * floor, TUNING.stale))

    def forget(self, distance: float) -> None:
        """Drop the batches since which the policy has moved further, and any too many to save."""
        batches = self.batches
        while batches and (
            self.moved[0] > distance or sum(b.entries for b in batches) > TUNING.most_kept
        ):
            del batches[0], self.moved[0]

    def save_state(self) -> State:
        return REPLAY.dump(self) | {"batches": [EPISODES.dump(batch) for batch in self.batches]}

    @staticmethod
    def from_state(state: State) -> "ReplayBuffer":
        batches = [EPISODES.parse(Episodes, batch) for batch in state["batches"]]
        return REPLAY.parse(ReplayBuffer, state, batches=batches)
