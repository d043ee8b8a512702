"""The soft Bellman backup on a mesh, which gives the best response to a flow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.bellman import Backup, RewardTerm, jacobian_terms
from mfgtorch.entropy import Entropy
from mfgtorch.model import Model, Move
from mfgtorch.solvers.grid.checks import check_terminal, fault_at
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.laws import CellLaws, Moments
from mfgtorch.solvers.grid.problem import GridProblem, terminal_rewards
from mfgtorch.solvers.grid.search import WindowSearch
from mfgtorch.solvers.grid.subcell import subcell_correction
from mfgtorch.solvers.grid.tuning import TUNING


class GridDecision(NamedTuple):
    """One step of a best response. Cells without one have the laws of their nearest neighbours."""

    problem: GridProblem
    laws: CellLaws
    value: Array
    faults: Mask  # [2, size]: where the objective is unbounded, and where the game is undefined


@dataclass
class Resolution:
    """How finely best responses are searched for, with `nodes` actions on an axis.

    Without entropy the best laws are points, and narrow ones at a small `temperature` stand in.
    """

    nodes: int
    temperature: float
    multimodal: bool = False  # whether some step has had several optima

    @staticmethod
    def first(model: Model, entropy: Entropy) -> "Resolution":
        return Resolution(TUNING.first_nodes[model.action_dim - 1], entropy.lambda_se or 1e-6)

    def cool(self, laws: Sequence[CellLaws], masses: Array) -> None:
        """Fit the width of the stand-ins for pure actions to the size of the actions in `laws`."""
        pairs = list(zip(laws, np.abs(masses), strict=False))
        size = sum(float((law.action**2 @ mass).sum()) for law, mass in pairs)
        spread = sum(float((law.spread @ mass).sum()) for law, mass in pairs)
        ratio = TUNING.point_width * math.sqrt(size / spread)
        if not 1 / 3 < ratio < 3 and ratio > 1e-9:
            self.temperature *= min(max(ratio, 1e-3), 1e3) ** 1.5


class GridReward:
    """A further reward that a `GridBackup` pays, which may depend on the continuation value."""

    def term(self, problem: GridProblem) -> RewardTerm:
        """Return the reward in one step, up to a constant."""
        raise NotImplementedError

    def constant(self, problem: GridProblem, laws: CellLaws) -> float:
        """Return that constant, once the best `laws` are known."""
        return 0.0

    def terminal(self) -> Array | float:
        """Return what the terminal reward gains."""
        return 0.0


class GridBackup(Backup[Array, GridDecision]):
    """Responds to `flow`. Each search begins at `starts`, or else at the next step's laws.

    With `scan`, it also looks for better optima far from there.
    """

    def __init__(
        self,
        flow: Flow,
        entropy: Entropy,
        resolution: Resolution,
        starts: Sequence[CellLaws],
        rewards: Sequence[GridReward],
        scan: bool,
    ) -> None:
        self.flow, self.entropy, self.resolution, self.scan = flow, entropy, resolution, scan
        self.starts, self.rewards, self.steps = starts, rewards, len(flow.transitions)
        model, mesh = flow.model, flow.mesh
        still = Move.single(0 * mesh.points, np.zeros((mesh.dim + model.covariance.full, 1)))
        self._idle = self._latest = CellLaws.near(Moments.idle(model, mesh.size), still)

    def terminal_value(self) -> Array:
        model, mesh, crowd = self.flow.model, self.flow.mesh, self.flow.crowds[-1]
        reward = partial(terminal_rewards, model, crowd)
        value = reward(mesh.points)
        if not (known := np.isfinite(value)).all():
            check_terminal(model, crowd, crowd.mass * ~known, 0.5)
            value = mesh.filled(value, known)
        quiet = self._quiet(self.starts[-1] if self.starts else self._idle)
        value = value + subcell_correction(mesh, value, lambda x, _: reward(x), quiet)
        return value + sum(extra.terminal() for extra in self.rewards)

    def __call__(self, step: int, next_value: Array) -> tuple[GridDecision, Array]:
        model, mesh, crowd = self.flow.model, self.flow.mesh, self.flow.crowds[step]
        resolution, entropy = self.resolution, self.entropy
        terms = jacobian_terms(model.action_space, resolution.temperature + entropy.lambda_ce)
        plain = GridProblem(model, crowd, self.flow.transitions[step].expect(next_value), terms)
        problem = plain
        for extra in self.rewards:
            problem = problem.plus(extra.term(problem))

        search = WindowSearch(problem, resolution.temperature, entropy.lambda_se, resolution.nodes)
        start = self.starts[step] if self.starts else self._latest
        laws = search.solve(mesh.points, start, self.scan or resolution.multimodal)
        resolution.multimodal |= search.multimodal
        known, unbounded = np.isfinite(laws.objective), laws.objective == np.inf
        if not known.any():
            raise fault_at(model, crowd, self._idle, slice(None), bool(unbounded.any()))
        if not known.all():
            laws = CellLaws(*(mesh.filled(part, known) for part in laws))

        def reward(x: Array, cells: Index) -> Array:
            return plain.integrands(x, laws.mean[:, None, cells]).reward

        within = subcell_correction(mesh, laws.reward, reward, self._quiet(laws))
        constant = sum(extra.constant(problem, laws) for extra in self.rewards)
        value, self._latest = model.delta * (laws.objective + within + constant), laws
        return GridDecision(problem, laws, value, np.stack([unbounded, ~known & ~unbounded])), value

    def _quiet(self, laws: CellLaws) -> bool:
        """Tell whether one step's noise is less than a cell along some axis."""
        variance = self.flow.model.delta * laws.sigma_sq[: len(laws.drift)].max((1, 2))
        return bool((variance < self.flow.mesh.width[:, 0] ** 2).any())
