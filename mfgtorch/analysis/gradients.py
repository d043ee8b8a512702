"""The gradient of a function of an equilibrium by each of a game's parameters, and its check.

It comes from one adjoint solve. Both transposes in that are held against differences of the
solver's own best response, along one direction v, as ⟨y, G v⟩ = ⟨Gᵀ y, v⟩ demands. Where they
disagree, a few numbers are differentiated one by one, which needs nothing of autograd.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.analysis.interception import Recording
from mfgtorch.analysis.parameters import Nudges, Parameters
from mfgtorch.analysis.restoring import mdp_of, nudged_mdp, restored
from mfgtorch.analysis.smoothness import Probe, check_smooth
from mfgtorch.arrays import Array
from mfgtorch.errors import GameError, NotDifferentiableError, SettingError
from mfgtorch.games import Problem, games_of
from mfgtorch.model import discount_of, spaces_of
from mfgtorch.reporting.result import Result
from mfgtorch.solvers.grid.linear.adjoint import Adjoint
from mfgtorch.solvers.grid.linear.beliefs import Key, Tables, added, inner
from mfgtorch.solvers.grid.linear.best_response import ROUGH_NUDGE
from mfgtorch.solvers.grid.mdp import GridMDP

_FEW = 64  # numbers, for each of which a best response or a linear solve can be afforded
_CLOSE = 0.01  # the disagreement with a difference from which few numbers go one by one
_ROUGH = 0.05  # and from which many are refused
_CANCELLED = 0.01  # the share of the terms that cancel in a gradient, which counts as its size
_WIDE = 0.01  # a relative change that reaches past the searches' own differences
_KINKED = 0.25  # the disagreement of a difference over that with a small one, which shows a kink

Entry = tuple[int, int]  # a tensor, and one of its numbers


class _Trial(NamedTuple):
    """A direction d of the parameters, with G_θ d, a `change` v of the belief, and G_z v."""

    nudges: Nudges
    impact: Tables
    change: Tables
    echo: Tables


class Gradients:
    """The equilibrium `result` of `problem`, as a function of its `parameters`."""

    def __init__(self, problem: Problem, result: Result) -> None:
        self.problem = problem
        with Recording() as declared:
            for game in games_of(problem).values():
                discount_of(game)
                spaces_of(game)
        mdp = mdp_of(problem, result)
        with Recording() as entering:
            for population in mdp.populations.values():
                population.start  # noqa: B018
        if any(each.mesh.layers > 1 for each in mdp.populations.values()):
            declared.found |= {k: t for k, t in entering.found.items() if t.numel() <= _FEW}

        self.response = restored(mdp, result)
        probe = Probe(self.response.faced)
        self.parameters = Parameters(problem, self._read_by_functions(probe), declared.found)
        if not self.parameters.tensors:
            remedy = "it reads no tensor that requires gradients; give one requires_grad=True"
            raise SettingError("game", type(problem).__name__, remedy)
        if any(t.numel() > 1 and t.dtype != torch.float64 for t in self.parameters.tensors):
            self.response.nudge = ROUGH_NUDGE  # such a module rounds what it is given
        check_smooth(probe, self.parameters, self.response)

        self.moving_cells: dict[Entry, tuple[GridMDP, float]] = {}  # the game a step away
        for index in self.parameters.declared:
            for entry in range(self.parameters.tensors[index].numel()):
                nudges, step = self.parameters.nudge_of(index, entry)
                with self.parameters.nudged(nudges):
                    moved = nudged_mdp(problem, mdp)
                if any(
                    each.mesh != mdp.populations[n].mesh for n, each in moved.populations.items()
                ):
                    self.moving_cells[index, entry] = moved, step
        self._impact = cache(self._impact_of)
        self._reaction = cache(lambda entry: self.response.reaction(self._impact(entry)))

    def of(self, given: Tables) -> list[Array]:
        """Return each tensor's gradient, for the slopes `given` by the equilibrium's tables."""
        parameters = self.parameters
        are_few = parameters.count <= _FEW
        if self.response.mdp.first.entropy.cross_entropy:
            if not are_few:
                remedy = f"it allows gradients by {_FEW} numbers, not {parameters.count:,}"
                raise SettingError("entropy", "ee", f"{remedy}; use entropy=se")
            return self._one_by_one(given)

        with suppress(*[GameError] * are_few):  # as where the game reads the crowd's particles
            found = self._adjoint.solve(given)
            adjoint = added(given, found)
            miss = self._disagreement(adjoint, found, self._trial)
            if miss <= (_CLOSE if are_few else _ROUGH):
                taped = {i: found.get(_key(i), 0.0) for i in parameters.taped}
                return self._gradients(taped, lambda entry: inner(adjoint, self._impact(entry)))
            if not are_few:
                raise NotDifferentiableError(
                    f"the gradient misses a difference by {miss:.0%}, since autograd does not see "
                    "all that the game makes of its parameters and of the crowd; read both with "
                    f"torch's functions and smooth any kink, or keep to {_FEW} numbers"
                )
        populations = self.response.mdp.populations.values()
        if not all(each.model.action_space.choices for each in populations):
            self._check_kinks()
        return self._one_by_one(given)

    def _one_by_one(self, given: Tables) -> list[Array]:
        return self._gradients({}, lambda entry: inner(given, self._reaction(entry)))

    def _gradients(
        self, known: dict[int, Array | float], slope: Callable[[Entry], float]
    ) -> list[Array]:
        """List the `known` gradients, and find the others by the `slope` of each number."""
        gradients = []
        for index, tensor in enumerate(self.parameters.tensors):
            if index in known:
                gradients.append(known[index] + np.zeros(tensor.shape))
            else:
                slopes = [slope((index, entry)) for entry in range(tensor.numel())]
                gradients.append(np.reshape(slopes, tensor.shape))
        for index, _ in self.moving_cells:
            for other, ratio in self._companions[index].items():
                gradients[index] = gradients[index] - ratio * gradients[other].sum()
        return gradients

    @cached_property
    def _companions(self) -> dict[int, dict[int, float]]:
        """What moves with each wall. By itself it might pass a bound that keeps agents inside."""
        return {index: self.parameters.companions(index) for index, _ in self.moving_cells}

    def _impact_of(self, entry: Entry) -> Tables:
        """Return G_θ for one number, and for its companions."""
        nudges, step = self.parameters.nudge_of(*entry)
        companions = self._companions.get(entry[0], {})
        nudges |= {
            other: torch.tensor(ratio * step, dtype=torch.float64)
            for other, ratio in companions.items()
        }
        return self._along(nudges, step)

    def _along(self, nudges: Nudges, step: float = 1.0, share: float = 1.0) -> Tables:
        response = self.response
        with self.parameters.nudged(nudges, share):
            slopes = response.by_game(nudged_mdp(self.problem, response.mdp), share * step)
        return response.cleared(slopes, {})

    def _read_by_functions(self, probe: Probe) -> dict[int, Tensor]:
        """Call the game in every step and at its ends, and return the tensors that it reads."""
        fresh = self.response.belief.faced_in(nudged_mdp(self.problem, self.response.mdp))
        with Recording() as recording:
            probe.values()
            for horizon in fresh.values():
                flow = horizon.flow
                horizon.step(horizon.rows).responses(flow.behaviour.laws.action[:, None])
                if horizon.model.price_box:
                    horizon.model.calls.excess_demands(flow.times, flow.crowds(flow.steps))
        return recording.found

    @cached_property
    def _adjoint(self) -> Adjoint:
        parameters = self.parameters
        leaves = {_key(index): parameters.leaves[index] for index in parameters.taped}
        return Adjoint(self.response, leaves, parameters.taping)

    @cached_property
    def _trial(self) -> _Trial:
        tied = {other for each in self._companions.values() for other in each}
        nudges = self.parameters.direction([i for i in self.parameters.taped if i not in tied])
        impact = self._along(nudges) if nudges else {}
        change = impact
        for index in self.parameters.declared[:1]:
            step = self.parameters.nudge_of(index, 0)[1]
            change = added(impact, self._impact((index, 0)), shares=np.array([1, step]))
        return _Trial(nudges, impact, change, self.response.product(change))

    def _disagreement(self, adjoint: Tables, found: Tables, trial: _Trial) -> float:
        """Return how far the slopes `found` miss the differences of `trial`, beside their size."""
        terms = [found.get(_key(index), 0.0) * each.numpy() for index, each in trial.nudges.items()]
        direct = np.concatenate([np.zeros(0), *map(np.ravel, terms)])
        by_parameters = direct.sum() - inner(adjoint, trial.impact)
        by_belief = inner(found, trial.change) - inner(adjoint, trial.echo)

        metric = self.response.whole_metric  # a gradient may be 0 by symmetry
        most = np.linalg.norm(metric.of_slope(adjoint)) * np.linalg.norm(
            metric.of_change(trial.change)
        )
        size = np.linalg.norm(direct) + abs(inner(adjoint, trial.change)) + _CANCELLED * most
        return float((abs(by_parameters) + abs(by_belief)) / (size + 1e-300))

    def _check_kinks(self) -> None:
        """Refuse a best response whose small differences are not those of wider ones."""
        response = self.response
        metric = response.whole_metric
        trial = self._trial
        pairs = [(trial.echo, response.product(trial.change, _WIDE))]
        if trial.nudges:
            wide = self.parameters.direction(list(trial.nudges), _WIDE)
            share = sum(float(each.norm()) for each in wide.values()) / sum(
                float(each.norm()) for each in trial.nudges.values()
            )
            pairs.append((trial.impact, self._along(trial.nudges, share=share)))
        for narrow, wider in pairs:
            small, large = metric.of_change(narrow), metric.of_change(wider)
            size = max(
                np.linalg.norm(small), _CANCELLED * np.linalg.norm(metric.of_change(trial.change))
            )
            if np.linalg.norm(small - large) > _KINKED * size:
                raise NotDifferentiableError(
                    "agents' best actions sit on a kink that a parameter or the crowd moves, where "
                    "the grid cannot differentiate them; smooth the kink, or give some entropy"
                )


def _key(index: int) -> Key:
    return "", f"parameter {index}"
