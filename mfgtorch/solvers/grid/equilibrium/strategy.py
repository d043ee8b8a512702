"""The contract of a strategy: its unknowns, and one step towards a zero of their residual."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array
from mfgtorch.equilibrium import UNSETTLED, Limit, Market
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.horizon.base import Horizons, Response
from mfgtorch.solvers.grid.mdp import GridMDP, tabulated
from mfgtorch.solvers.grid.steady import SteadyStep
from mfgtorch.solvers.grid.step.base import Decision, SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.storage.records import State


class Progress(StrEnum):
    """Where a strategy stands on its present meshes."""

    MOVING = "moving"
    SETTLED = "settled"  # more iterations would be wasted
    FAILED = "failed"  # the residual has stopped falling while it is large


@dataclass
class GridAnswer:
    """The best guess so far: what each population does, where that leads, and under which prices.

    `decisions` are the last best responses, which the next start from. `faced` holds the crowds
    that those were made in, until the answer is saved.
    """

    behaviours: dict[str, Behaviour]
    masses: dict[str, Array]
    prices: Tensor | None
    decisions: dict[str, Decision] = field(default_factory=dict)
    payoffs: dict[str, float] = field(default_factory=dict)
    faced: Horizons | None = None
    next_values: dict[str, Array] = field(default_factory=dict)  # that those had, as long
    at_rest: bool = False  # whether it is no answer yet, but agents who stay where they start
    steady: SteadyStep | None = None  # that it has been made from, if it is a first guess

    @staticmethod
    def of(
        faced: Horizons,
        responses: Mapping[str, Response],
        masses: Mapping[str, Array],
        prices: Tensor | None,
    ) -> "GridAnswer":
        """Return the answer in which all play their best `responses`, and have these `masses`."""
        decisions = {name: response.decision for name, response in responses.items()}
        payoffs = {
            name: faced[name].payoff(masses[name], response.decision.value, response.next_values)
            for name, response in responses.items()
        }
        behaviours = {name: decision.behaviour for name, decision in decisions.items()}
        next_values = {name: response.next_values for name, response in responses.items()}
        return GridAnswer(behaviours, dict(masses), prices, decisions, payoffs, faced, next_values)

    @staticmethod
    def responding(
        mdp: GridMDP, faced: Horizons, responses: Mapping[str, Response], prices: Tensor | None
    ) -> "GridAnswer":
        """Return that answer with the masses that the `responses` lead to in the `faced` crowds."""
        behaviours = {name: response.decision.behaviour for name, response in responses.items()}
        return GridAnswer.of(faced, responses, mdp.induced(faced, behaviours), prices)

    def crowds(self, mdp: GridMDP, particles: int = 0) -> Horizons:
        """Return the problems among its own crowds."""
        return mdp.facing(self.masses, tabulated(self.behaviours), self.prices, particles=particles)


class Strategy(ABC):
    """Moves towards an equilibrium of `mdp`, whose prices are the unknown of any `market`."""

    name: ClassVar[str]  # in a checkpoint
    failure: ClassVar[Limit] = UNSETTLED  # what to tell the user, if it is the last and fails
    patience: ClassVar[int]  # iterations without progress, after which it gives up

    def __init__(self, mdp: GridMDP, market: Market | None) -> None:
        self.mdp = mdp
        self.market = market
        self.residuals: list[float] = []  # on the present meshes; they are relative errors

    @abstractmethod
    def begin(self, start: GridAnswer) -> None:
        """Take the unknowns from `start`."""

    @abstractmethod
    def advance(self, last: GridAnswer, effort: SearchEffort) -> GridAnswer:
        """Take one step, add its residual to `residuals`, and return the new answer."""

    @abstractmethod
    def save_state(self) -> State:
        """Return its unknowns and all that it remembers, apart from `residuals`."""

    @abstractmethod
    def load_state(self, state: State) -> None:
        """Take up what `save_state` returned."""

    def move_to(self, mdp: GridMDP, start: GridAnswer) -> None:
        """Go on with the meshes of `mdp`, to which the last answer has been carried as `start`."""
        self.mdp = mdp
        self.residuals = []
        self.begin(start)

    def progress(self, goal: float) -> Progress:
        """Tell whether the residual is below the `goal`, or has stopped falling."""
        residuals = self.residuals
        if residuals[-1] < goal:
            return Progress.SETTLED
        wait = self._wait()
        recent = min(residuals[-wait:])
        falling = len(residuals) < 2 * wait or recent <= TUNING.progress * min(residuals[:-wait])
        if falling or not np.isfinite(residuals[-1]):
            return Progress.MOVING
        return Progress.SETTLED if recent <= TUNING.rough else Progress.FAILED

    @property
    def is_blocked(self) -> bool:
        """Whether a price has long been held back, as a mesh that is too narrow can cause."""
        return False

    def unblock(self, last: GridAnswer, effort: SearchEffort) -> None:
        """Try that price's whole interval, or say that no price clears its market."""
        raise NotImplementedError

    def bar(self, usual: float) -> float:
        """Return the largest residual that counts as converged, unless the user has set one."""
        return usual

    @property
    def damping(self) -> float:
        """The share of the residual that a step takes."""
        return 1.0

    @property
    def mesh_error(self) -> float | None:
        """The error that the meshes cause, if it can tell that and they are not to be halved."""
        return None

    @property
    def stake(self) -> float:
        """What a poor policy would lose, if it knows that."""
        return 0.0

    @property
    def prices(self) -> Tensor | None:
        """The prices [N, p] that are to be tried next."""
        return torch.from_numpy(self.market.prices) if self.market else None

    def _wait(self) -> int:
        return self.patience
