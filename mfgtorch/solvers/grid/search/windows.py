"""The best density of any shape at every site, on a window of actions that follows it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array, Index, Mask
from mfgtorch.solvers.grid.laws import DensityLaws, moments_on, unit_window
from mfgtorch.solvers.grid.search.costates import consistent_law, costates_near, mean_reward
from mfgtorch.solvers.grid.search.densities import best_law, with_volumes
from mfgtorch.solvers.grid.search.problem import Optima, StepProblem
from mfgtorch.solvers.grid.step.integrands import GameTable, Sites
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import Gibbs


class Refit(NamedTuple):
    """Better windows, [k, n], and what was wrong with the old ones, [n]."""

    low: Array
    high: Array
    fits: Mask  # they were right already
    blind: Mask  # they missed the law's peak or its shape

    @staticmethod
    def of(logits: Array, low: Array, high: Array, nodes: int) -> "Refit":
        """Refit the windows from `low` to `high`, given the `logits` [nodes^k, n] in them.

        An end belongs where the law has fallen as far as a normal one does at `TUNING.depth`.
        """
        dim = len(low)
        last = nodes - 1
        box = logits.reshape(*[nodes] * dim, -1)
        profiles = box[None] if dim == 1 else np.stack([box.max(1), box.max(0)])
        profiles = np.concatenate([profiles, profiles[:, ::-1]])  # each end counts as a lower one
        live = profiles > -0.5 * TUNING.depth**2
        first = live.argmax(1)
        inner = first.clip(1, last)

        # For a normal law the depth is linear in the action.
        def depth(node: Index) -> Array:
            return np.sqrt(
                -2 * profiles[np.arange(2 * dim)[:, None], node, np.arange(low.shape[1])]
            )

        edge = np.sqrt(-2 * profiles[:, 0])
        near = depth(inner)
        shift = inner - np.abs(TUNING.depth - near) / np.maximum(depth(inner - 1) - near, 1e-9)
        narrow = np.tile(last - first[:dim] - first[dim:] < 3, (2, 1))
        shift = np.where(narrow & (first > 0), first - 1, np.maximum(shift, -2 * last)) / last
        shift[edge == 0] = -2

        span = high - low
        tiny = (span < 1e-11 * np.maximum(np.abs(low), np.abs(high))).any(0)  # none can be narrower
        fits = ((edge > TUNING.shallowest) & (shift < TUNING.loosest)).all(0)
        fits |= ~live.any((0, 1)) | (tiny & (edge > 0).all(0))
        blind = (narrow | (edge == 0)).any(0)
        return Refit(low + span * shift[:dim], high - span * shift[dim:], fits, blind)


@dataclass
class WindowSearch:
    """Solves a `StepProblem` on a window of actions for each site.

    A window moves and scales until it holds the law, so the action's units do not matter.
    """

    problem: StepProblem
    nodes: int  # along each coordinate of a window
    trust: float

    def solve(self, sites: Sites, start: Optima, lost: bool = False) -> Optima:
        """Fit the windows. A law that is `lost` is first sought among the pure actions."""
        problem = self.problem
        sampled = problem.step.model.sampled
        assert isinstance(start.laws, DensityLaws)
        low = start.laws.low.copy()
        high = start.laws.high.copy()
        costates = problem.costates_of(sites, start.motion)
        seeking = np.full(len(sites), lost or sampled)
        sought = np.full(len(sites), lost)
        widest = TUNING.runaway * np.abs([low, high]).max((0, 2))[:, None]
        trends, turns = np.zeros((2, len(sites)))  # whether a window last grew, and its reversals

        active = np.arange(len(sites))
        here = sites
        found = None
        for _ in range(TUNING.most_rounds):
            lower = low[:, active]
            upper = high[:, active]
            table = self.integrands(here, lower, upper)
            law, costates[:, active] = self._weighed(
                here, table, costates[:, active], seeking[active]
            )
            optima = self._summary(here, table, law, lower, upper)
            refit = Refit.of(law.logits, lower, upper, self.nodes)
            unbounded = (refit.high - refit.low > widest).any(0)
            optima.objective[unbounded & np.isfinite(optima.objective)] = np.inf
            if found is None:
                found = optima
            else:
                found.put(active, optima)

            done = refit.fits & (sampled | ~seeking[active])
            if not sampled:
                # A law that is held back by its window must begin the next search where it is.
                if (held := refit.blind & ~seeking[active]).any():
                    some = here.among(held), table.among(held), Gibbs(*(a[..., held] for a in law))
                    costates[:, active[held]] = costates_near(problem, *some)
                seeking[active] = refit.blind & (seeking[active] | ~sought[active])
                sought[active] |= seeking[active]
            trend = np.sign(((refit.high - refit.low) / (upper - lower)).prod(0) - 1)
            turns[active] += trend * trends[active] < 0
            trends[active] = trend
            low[:, active] = refit.low
            high[:, active] = refit.high

            active = active[~done & ~unbounded & (turns[active] < TUNING.most_turns)]
            if not len(active):
                break
            here = sites.among(active)
        assert found is not None
        return found

    def integrands(self, sites: Sites, low: Array, high: Array) -> GameTable:
        """Call the game on the windows from `low` to `high`."""
        unit = unit_window(self.nodes, len(low))[..., None]
        v = low[:, None] + (high - low)[:, None] * unit
        spacings = (high - low)[:, None] / (self.nodes - 1)
        return with_volumes(self.problem, sites, self.problem.integrands(sites, v), v, spacings)

    def _weighed(
        self, sites: Sites, table: GameTable, costates: Array, seeking: Mask
    ) -> tuple[Gibbs[Array], Array]:
        """Return the laws and their costates. Those still `seeking` take each action as pure."""
        problem = self.problem
        if not seeking.any():
            return consistent_law(problem, sites, table, costates, self.trust)
        if seeking.all():
            law = best_law(problem, sites, table, problem.q_values(sites, table))
            if problem.step.model.sampled:
                return law, costates
            return law, costates_near(problem, sites, table, law)
        shape = table.reward.shape
        law = Gibbs(np.empty(shape), np.empty(shape), np.empty(shape[1]))
        for some in (seeking, ~seeking):
            part = self._weighed(
                sites.among(some), table.among(some), costates[:, some], seeking[some]
            )
            for whole, values in zip((*law, costates), (*part[0], part[1]), strict=True):
                whole[..., some] = values
        return law, costates

    def _summary(
        self, sites: Sites, table: GameTable, law: Gibbs[Array], low: Array, high: Array
    ) -> Optima:
        problem = self.problem
        reward = mean_reward(law, table.reward)
        drift, sigma_sq = table.average(law.weights)
        if problem.step.model.sampled:
            objective = mean_reward(law, problem.q_values(sites, table))
        else:
            relaxed = table._replace(
                reward=reward, drift=drift[:, None], sigma_sq=sigma_sq[:, None]
            )
            objective = problem.q_values(sites, relaxed)[0]
        objective += problem.temperature_at(sites) * law.entropy
        return Optima.of(
            self._laws(sites, table, law, low, high), reward, objective, drift, sigma_sq
        )

    def _laws(
        self, sites: Sites, table: GameTable, law: Gibbs[Array], low: Array, high: Array
    ) -> DensityLaws:
        dim = len(low)
        span = high - low
        box = law.weights.reshape(*[self.nodes] * dim, -1)
        marginals = box[None] if dim == 1 else np.stack([box.sum(1), box.sum(0)])
        line = unit_window(self.nodes, 1)[0]
        centre = line @ marginals
        gaps = line[:, None] - centre[:, None]
        square = np.einsum("kqn,kqn,kqn->kn", marginals, gaps, gaps) + 1e-4 / self.nodes**4
        cross = square[0] if dim == 1 else np.einsum("abn,an,bn->n", box, *gaps)
        mean = low + span * centre
        variance = span**2 * square

        action = mean.copy()
        spread = variance.copy()
        if (space := self.problem.space_at(sites)).box:
            u = table.actions
            if dim == 2:
                u = np.stack([u[0, :: self.nodes], u[1, : self.nodes]])
            action, spread = moments_on(space, u, marginals)
            spread += 1e-200
        weights = law.weights.copy() if self.problem.step.model.sampled else law.weights[:0]
        covariance = span[0] * span[-1] * cross
        return DensityLaws(
            action, spread, mean, variance, covariance, low, high, marginals, weights
        )
