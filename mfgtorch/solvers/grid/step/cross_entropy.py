"""The cross-entropy's reward: λ_CE times the crowd's surprise at an action, -∫ ln π(u|y) μ(dy)."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import torch

from mfgtorch.approximation import Footprint, LayeredFunction, Mesh
from mfgtorch.arrays import Array, as_states
from mfgtorch.bellman import refuse_barred_actions
from mfgtorch.entropy import surprise_at
from mfgtorch.solvers.grid.laws import ChoiceLaws, every_choice
from mfgtorch.solvers.grid.played import PlayedLaws
from mfgtorch.solvers.grid.search.problem import Optima, StepProblem, Term, chunks
from mfgtorch.solvers.grid.step.base import SearchEffort, nearest_known
from mfgtorch.solvers.grid.step.integrands import Sites
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import IMPOSSIBLE, among

if TYPE_CHECKING:
    from mfgtorch.solvers.grid.step.mesh_step import MeshStep

# Maps free coordinates [k, m, steps] to a reward [m, steps].
Bonus = Callable[[Array], Array]


def played_surprise(step: "MeshStep") -> Term:
    """Return the reward against the laws that the crowd of `step` really plays."""
    if ("surprise", step.rows.start, step.steps) in step.memo:
        return step.memo["surprise", step.rows.start, step.steps]
    flow = step.flow
    laws = flow.behaviour.laws
    masses = step.population.entropy.cross_entropy * flow.law.mass[step.rows]

    def of_choices(v: Array) -> Array:
        assert isinstance(laws, ChoiceLaws)
        logits = laws.logits[:, flow.sites(step.rows)].reshape(-1, *masses.shape)
        reached = np.abs(masses) > 1e-12 * masses.max()
        if (logits[:, reached] <= IMPOSSIBLE).any():
            raise refuse_barred_actions()
        return -np.einsum("asn,sn->as", logits, masses * reached)

    def of_densities(v: Array) -> Array:
        assert isinstance(laws, PlayedLaws)
        columns = []
        for number, mass, actions in zip(
            flow.steps[step.rows], masses, np.moveaxis(v, -1, 0), strict=True
        ):
            cells = np.flatnonzero(np.abs(mass) > 1e-12 * mass.max())
            law = among(laws.by_step[number], torch.from_numpy(cells))
            points = as_states(actions)[0, :, None, None]
            parts = (
                law.log_prob(points[part])[:, 0].numpy() for part in chunks(len(points), len(cells))
            )
            columns.append(-np.concatenate([part @ mass[cells] for part in parts]))
        return np.stack(columns, 1)

    def of_summaries(v: Array) -> Array:
        crowds = map(flow.crowd, range(step.rows.start, step.rows.stop))
        pairs = zip(crowds, np.moveaxis(v, -1, 0), strict=True)
        columns = [crowd.surprise(as_states(actions))[0].numpy() for crowd, actions in pairs]
        return step.population.entropy.cross_entropy * np.stack(columns, 1)

    bonus = of_summaries
    if flow.shown is None and isinstance(laws, ChoiceLaws | PlayedLaws):
        bonus = of_choices if isinstance(laws, ChoiceLaws) else of_densities
    term = step.memo["surprise", step.rows.start, step.steps] = _tabulated(step, bonus)
    return term


def surprise_of(step: "MeshStep", sites: Sites, u: Array) -> Array:
    """Return the reward [Q, n] for real actions `u` [k, Q, n], as the crowd sums its laws up."""
    reward = np.zeros(u.shape[1:])
    if cross := step.population.entropy.cross_entropy:
        rows = step.rows.start + sites.index // step.mesh.size
        for row in np.unique(rows).tolist():
            own = rows == row
            actions = as_states(u[..., own].reshape(len(u), -1))
            surprise = surprise_at(step.flow.crowd(row), actions, step.model.action_space)
            reward[:, own] = cross * surprise.numpy().reshape(len(reward), -1)
    return reward


class AnticipatedSurprise:
    """The reward once all play Gibbs's law of `problem`, at the costates of the crowd's behaviour.

    The crowd's surprise is then a constant less its mean Hamiltonian over λ_SE + λ_CE. The constant
    follows from the laws' normalisation. It changes the laws only of agents who can leave.
    """

    def __init__(self, problem: StepProblem) -> None:
        step = problem.step
        self.problem = problem
        self.cross = step.population.entropy.cross_entropy
        self.temperatures = step.temperatures(SearchEffort(0.0))  # of each step
        masses = step.flow.law.mass[step.rows].ravel()
        self.sites = step.sites.among(np.flatnonzero(np.abs(masses) > 1e-9))
        self.masses = masses[self.sites.index]
        self.steps = self.sites.index // step.mesh.size  # of each site
        self.costates = np.zeros((0, len(self.sites)))
        if not step.model.sampled:
            motion = step.flow.behaviour.among(step.flow.sites(step.rows)).motion
            assert motion is not None
            self.costates = problem.costates_of(self.sites, self.sites.of(motion))
        self._top = np.zeros(step.steps)  # each step's largest mean Hamiltonian

    def term(self) -> Term:
        """Return the reward, up to that constant."""
        return _tabulated(self.problem.step, self._bonus)

    def constant(self, optima: Optima) -> Array:
        """Return that constant at each site, once the best laws are known."""
        problem = self.problem
        step = problem.step
        best = self.sites.of(optima.objective)
        if not step.model.sampled:  # take the Hamiltonian's value in place of the objective
            motion = self.sites.of(optima.motion)
            best = best - problem.costates(self.sites, *step.split(motion))[0]
            best = best + (self.costates * motion).sum(0)
        excess = np.bincount(self.steps, self.masses * best, step.steps) - self._top
        return np.repeat(self.cross / self.temperatures * excess, step.mesh.size).astype(float)

    def _bonus(self, v: Array) -> Array:
        total = np.zeros(v.shape[1:])
        for part in chunks(len(self.sites), v.shape[1], 2 * TUNING.batch):
            scores = self._scores(
                self.sites.among(part), v[..., self.steps[part]], self.costates[:, part]
            )
            weighted = np.where(np.isfinite(scores).any(0), scores * self.masses[part], 0.0)
            steps, firsts = np.unique(self.steps[part], return_index=True)
            total[:, steps] += np.add.reduceat(weighted, firsts, 1)
        self._top = np.where(np.isfinite(total), total, -1e300).max(0)
        share = self.cross / (self.cross + self.temperatures)
        return np.asarray(-share * (total - self._top))

    def _scores(self, sites: Sites, v: Array, costates: Array) -> Array:
        problem = self.problem
        table = problem.integrands(sites, v)
        if problem.step.model.sampled:
            return problem.q_values(sites, table)
        scores = table.hamiltonian(costates)
        if table.has_constant_noise:
            scores = scores + (costates[len(table.drift) :] * table.sigma_sq[:, 0]).sum(0)
        return scores


def _tabulated(step: "MeshStep", bonus: Bonus) -> Term:
    """Stand in for a costly `bonus` by its table around each step's actions."""
    size = step.mesh.size
    if choices := step.model.action_space.choices:
        values = bonus(every_choice(choices, step.steps))
        if not np.isfinite(values).all():
            raise refuse_barred_actions()
        return lambda sites, v, u: values[:, sites.index // size]

    centre, half = _range_of_actions(step)
    dim = len(centre)
    nodes = step.population.resolution.nodes
    box = Mesh.even(-np.ones(dim), np.ones(dim), 2 * nodes if dim == 1 else nodes + 3)
    tables = bonus(centre[:, None] + half[:, None] * box.points[..., None]).T.ravel()
    if not (known := np.isfinite(tables)).all():
        tables = tables[nearest_known(box, known)[0]]
    function = LayeredFunction(box, tables.reshape(-1, *box.shape), cautious=False)

    def term(sites: Sites, v: Array, u: Array) -> Array:
        steps = sites.index // size
        points = ((v - centre[:, None, steps]) / half[:, None, steps]).reshape(dim, -1)
        footprint = Footprint(box, points, np.zeros((dim, 1)), np.tile(steps, v.shape[1]))
        return function.value(footprint).reshape(v.shape[1:])

    return term


def _range_of_actions(step: "MeshStep") -> tuple[Array, Array]:
    """Return the centre and half the width [k, steps] of the crowd's free coordinates."""
    flow = step.flow
    masses = flow.law.mass[step.rows]
    laws = flow.behaviour.laws.among(flow.sites(step.rows))
    mean, variance = (
        part.reshape(-1, *masses.shape) for part in laws.free(step.space_at(step.sites))
    )
    centre = (mean * masses).sum(2)
    spread = (((mean - centre[..., None]) ** 2 + variance) * masses).sum(2)
    return centre, TUNING.bonus_reach * np.sqrt(spread)
