"""The soft Bellman backup on a mesh, which gives the best response to a flow."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from mfgtorch.approximation import Mesh, MeshFunction
from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.bellman import Anchor, Backup, RewardTerm, jacobian_terms, settle
from mfgtorch.entropy import Entropy
from mfgtorch.model import Move
from mfgtorch.solvers.grid.checks import check_terminal, fault_at
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.laws import CellLaws, Moments
from mfgtorch.solvers.grid.problem import GridProblem, grid_integrands, terminal_rewards
from mfgtorch.solvers.grid.search import Resolution, Search
from mfgtorch.solvers.grid.subcell import roughness, subcell_correction


class GridDecision(NamedTuple):
    """One step of a best response. Cells without one have the laws of their nearest neighbours."""

    problem: GridProblem
    laws: CellLaws
    value: Array
    faults: Mask  # [2, size]: where the objective is unbounded, and where the game is undefined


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

    With `scan`, it also looks for better optima far from there. On a `scouting` mesh it does not
    look within the cells.
    """

    def __init__(
        self,
        flow: Flow,
        entropy: Entropy,
        resolution: Resolution,
        starts: Sequence[CellLaws],
        rewards: Sequence[GridReward],
        scan: bool,
        scouting: bool = False,
    ) -> None:
        self.flow, self.entropy, self.resolution, self.scan = flow, entropy, resolution, scan
        self.starts, self.rewards, self.steps = starts, rewards, len(flow.transitions)
        self.scouting, model, mesh = scouting, flow.model, flow.mesh
        still = Move.single(0 * mesh.points, np.zeros((mesh.dim + model.covariance.full, 1)))
        idle = Moments.idle(model, mesh.size, flow.crowds[0].action_space())
        self._idle = self._latest = CellLaws.near(idle, still)
        # The last problem, if its events are the same under all laws. A step may be repeated.
        self._unsteered: dict[int, GridProblem] = {}

    def terminal_value(self) -> Array:
        model, mesh, crowd = self.flow.model, self.flow.mesh, self.flow.crowds[-1]
        reward = partial(terminal_rewards, model, crowd)
        value = reward(mesh.points)
        if not (known := np.isfinite(value)).all():
            check_terminal(model, crowd, crowd.mass * ~known, 0.5)
            value = penalised(mesh, value, known)
        if not self.scouting and (rough := roughness(mesh, value)) is not None:
            quiet = self._quiet(self.starts[-1] if self.starts else self._idle)
            value += subcell_correction(
                model.state_space, mesh, rough, lambda x, _: reward(x), quiet
            )
        return value + sum(extra.terminal() for extra in self.rewards)

    def __call__(self, step: int, next_value: Array) -> tuple[GridDecision, Array]:
        model, mesh, crowd = self.flow.model, self.flow.mesh, self.flow.crowds[step]
        terms = jacobian_terms(model, crowd, self.entropy.total)
        plain = GridProblem(model, crowd, self.flow.transitions[step].expect(next_value), terms)
        start = self.starts[step] if self.starts else self._latest
        problem, laws = self._solved(plain, start)
        objective = laws.objective
        known, unbounded = np.isfinite(objective), objective == np.inf
        if not known.any():
            raise fault_at(model, crowd, self._idle, slice(None), bool(unbounded.any()))
        if not known.all():
            laws, objective = laws.among(mesh.nearest(known)[0]), penalised(mesh, objective, known)
        constant = sum(extra.constant(problem, laws) for extra in self.rewards)
        value = model.delta * (objective + self._within_cells(plain, laws) + constant)
        self._latest = laws
        return GridDecision(problem, laws, value, np.stack([unbounded, ~known & ~unbounded])), value

    def _solved(self, plain: GridProblem, start: CellLaws) -> tuple[GridProblem, CellLaws]:
        """Add the further rewards and any events to a step's problem, and find its best laws."""
        model, starts, known = plain.model, [start], self._unsteered.get(plain.crowd.step)
        if known and known.anchor:
            problem = plain.anchored(known.anchor, known.outcomes)
        else:
            problem = (
                plain.anchored(plain.anchor_at(start))
                if model.events and not model.sampled
                else plain
            )
        anchor, terms = problem.anchor, list[RewardTerm]()
        if anchor and not anchor.steered:
            self._unsteered = {plain.crowd.step: problem}
        for extra in self.rewards:
            terms.append(extra.term(problem.plus(*terms)))

        def solve(moved: Anchor | None) -> tuple[GridProblem, CellLaws]:
            whole = (plain.anchored(moved) if moved and moved is not anchor else problem).plus(
                *terms
            )
            search = Search(whole, self.entropy.lambda_se, self.resolution)
            laws = search.solve(self.flow.mesh, starts[-1], self.scan and len(starts) == 1)
            starts.append(laws if np.isfinite(laws.objective).all() else start)
            return whole, laws

        if anchor is None:
            return solve(None)
        (problem, laws), lack = settle(anchor, solve, lambda found: plain.anchor_at(found[1]))
        return problem, laws._replace(objective=laws.objective + np.asarray(lack).ravel())

    def evaluated(self, played: Sequence[CellLaws], decisions: Sequence[GridDecision]) -> Array:
        """Solve the Bellman equation of the flow's laws, `played`, given the best `decisions`."""
        delta, mesh, values = self.flow.model.delta, self.flow.mesh, [self.terminal_value()]
        steps = list(zip(played, self.flow.moves, decisions, self.flow.transitions, strict=True))
        for laws, move, best, transition in reversed(steps):
            within_cells = best.value - delta * best.laws.objective
            value = (
                earned(laws.reward, move, transition.expect(values[-1]), mesh, delta) + within_cells
            )
            known = np.isfinite(value)
            values.append(value if known.all() else penalised(mesh, value, known))
        return np.stack(values[::-1])

    def _within_cells(self, problem: GridProblem, laws: CellLaws) -> Array | float:
        """Return the `subcell_correction` of the running reward."""
        mesh = self.flow.mesh
        if self.scouting or roughness(mesh, laws.reward) is None:
            return 0.0

        def rewards_at(x: Array, v: Array) -> Array:
            return grid_integrands(problem.model, problem.crowd, x, v, problem.terms).reward

        # A jump of the actions is none of the reward, so look again under the same actions for all.
        actions = laws.mean
        if choices := problem.model.action_space.choices:
            actions = choices.points().numpy()[laws.mean.argmax(0)].T
        usual = np.quantile(actions, [0.3, 0.8], axis=1).T[..., None] + np.zeros(mesh.size)
        rewards = rewards_at(mesh.points, usual).sum(0)
        if (rough := roughness(mesh, np.where(np.isfinite(rewards), rewards, np.nan))) is None:
            return 0.0

        def reward(x: Array, cells: Index) -> Array:
            return rewards_at(x, actions[:, None, cells])

        return subcell_correction(problem.model.state_space, mesh, rough, reward, self._quiet(laws))

    def _quiet(self, laws: CellLaws) -> bool:
        """Tell whether one step's noise is less than a cell along some axis."""
        mesh = self.flow.mesh
        variance = self.flow.model.delta * laws.sigma_sq[mesh.lines].max((1, 2))
        widths = [np.diff(axis.centres).max(initial=0) for axis in mesh.section.axes]
        return bool((variance < np.square(widths)).any())


def earned(
    reward: Array, move: Move, continuation: MeshFunction, mesh: Mesh, delta: float
) -> Array:
    """Return each cell's `reward` in one step, plus the `continuation` value after its `move`."""
    ahead = continuation.value(*move.landing(mesh.points, delta))
    return delta * reward + (move.weights * ahead.reshape(-1, mesh.size)).sum(0)


def penalised(mesh: Mesh, values: Array, known: Mask) -> Array:
    """Continue `values` beyond the `known` cells downwards, so that no agent is drawn there."""
    nearest, distance = mesh.nearest(known)
    box = values[nearest].reshape(mesh.shape)
    slopes = [np.abs(np.gradient(box, axis=i)) for i, cells in enumerate(mesh.shape) if cells > 1]
    return box.ravel() - 2 * distance * np.max(slopes, 0).ravel()[nearest]
