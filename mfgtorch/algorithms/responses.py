"""The best response to a frozen flow.

It is the equilibrium of a game that reads that flow in place of its own crowd, so the usual solver
finds it, on meshes or features of its own choosing.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mfgtorch.bellman import backward_induction
from mfgtorch.entropy import Regulariser, surprise_at
from mfgtorch.equilibrium import Solver, Task, trained
from mfgtorch.errors import ConvergenceWarning, warn_caller
from mfgtorch.games import Game
from mfgtorch.model import Model, defines, event_functions
from mfgtorch.policies import AutoPolicy, Layout, StepwisePolicy, blank_policy
from mfgtorch.population import Crowd, MeanField
from mfgtorch.solvers.fitted_value.backup import Bases, FittedBackup
from mfgtorch.solvers.fitted_value.refinement import Effort, is_large
from mfgtorch.solvers.fitted_value.solver import FittedValueSolver
from mfgtorch.solvers.fitted_value.stationary import StationaryFittedSolver
from mfgtorch.solvers.grid.reach import why_no_grid
from mfgtorch.solvers.grid.solver import GridSolver
from mfgtorch.solvers.grid.step.base import EXIT_FUNCTIONS
from mfgtorch.solvers.policy_gradient.network.solver import NetworkSolver

_PASSES = 2  # under common noise; the second starts from the first one's laws


@dataclass(frozen=True)
class _InFlow:
    """A game's `function`, which is given the crowd of the same step among `crowds`."""

    function: Callable[..., Any]
    crowds: tuple[Crowd, ...]

    def __call__(self, *arguments: Any) -> Any:
        *others, own = arguments
        return self.function(*others, self.crowds[own.step if len(self.crowds) > 1 else 0])


@dataclass(frozen=True)
class _WithSurprise:
    """The running reward of `model`, plus the cross-entropy at this `weight`."""

    model: Model
    weight: float

    def __call__(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        surprise = surprise_at(crowd, u, self.model.action_space)
        return self.model.game.running_reward(t, x, u, crowd) + self.weight * surprise


class _EntropyOf(Regulariser):
    """The entropy of `own` alone."""

    def __init__(self, own: Regulariser) -> None:
        self.own = own
        self.q = own.q

    def temperature(self, t: Tensor) -> Tensor | float:
        return self.own.temperature(t)


def best_response(task: Task, model: Model, layout: Layout, flow: MeanField) -> StepwisePolicy:
    """Return the best policy for one population's agents in its `flow`."""
    if model.common_dim:
        return _under_common_noise(task, model, layout, flow)
    game = _frozen(model, flow, task.entropy.cross_entropy)
    kind = _solver_for(task, model, layout)
    alone = replace(
        task, problem=game, entropy=_EntropyOf(task.entropy), policy=kind.default_policy(game)
    )
    frozen = Model(game, model.sampled, model.device)
    frozen.support = model.support
    solver = trained(kind, alone, {"": frozen}, layout)
    if limit := solver.own_limit():
        warn_caller(f"a best response has not converged: {limit.remedy}", ConvergenceWarning)
    response = solver.answer()
    assert isinstance(response, StepwisePolicy)
    response.quote(flow.price)
    return response


def _solver_for(task: Task, model: Model, layout: Layout) -> type[Solver]:
    if not why_no_grid(model.game):
        return GridSolver
    if model.stationary:
        return StationaryFittedSolver
    is_smooth = not (model.has_exits or model.events or model.sampled or layout.varying_bounds)
    return NetworkSolver if is_smooth and is_large(layout, task.settings) else FittedValueSolver


def _frozen(model: Model, flow: MeanField, cross: float) -> Game:
    """Return a copy of the game that reads `flow`, whatever crowd it is given."""
    game = model.game
    crowds = flow.crowds[:1] if model.stationary else flow.crowds
    outside = tuple(crowd.seen_from_outside() for crowd in crowds)
    names = [
        "drift",
        "diffusion",
        "terminal_reward",
        "entrants",
        *event_functions(game),
        *EXIT_FUNCTIONS,
    ]
    members: dict[str, Any] = {
        name: _InFlow(getattr(game, name), outside if name in EXIT_FUNCTIONS else crowds)
        for name in names
        if defines(game, name)
    }
    reward = _WithSurprise(model, cross) if cross else game.running_reward
    members["running_reward"] = _InFlow(reward, crowds)
    if model.calls.varying_bounds:
        members["action_bounds"] = _InFlow(game.action_bounds, crowds)
    members |= dict.fromkeys(("relaxed", "price_space", "excess_demand", "initial_belief"))

    twin = copy.copy(game)
    for name, member in members.items():
        object.__setattr__(twin, name, member)
    return twin


@torch.no_grad()
def _under_common_noise(task: Task, model: Model, layout: Layout, flow: MeanField) -> AutoPolicy:
    """Fit the values over the scenarios of `flow`, which no other simulation would meet again."""
    response = blank_policy(layout, model.device)
    effort = Effort.at(1, layout, replace(task.settings, scenarios=len(flow[0].mean)))
    for count in range(_PASSES):
        backup = FittedBackup(
            *(model, task.entropy, response, flow, effort, task.seed, Bases()),
            first=not count,
            anticipate=False,
            foreign=True,
        )
        for step, laws, *_ in list(backward_induction(backup)):
            response.head(step).assign(laws.basis, laws.family, laws.weights)
    return response.requires_grad_(False)
