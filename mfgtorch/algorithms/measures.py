"""The exploitability of a policy that is no table, by the most exact method its game allows."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import cast

from mfgtorch.algorithms.responses import best_response
from mfgtorch.entropy import is_tsallis
from mfgtorch.equilibrium import Hints, Task
from mfgtorch.errors import DivergenceError
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.game_study import GameStudy
from mfgtorch.evaluation.network_study import NetworkStudy
from mfgtorch.evaluation.studies import studies_of
from mfgtorch.model import Model
from mfgtorch.policies import FunctionPolicy, Policy, distance, laws_over
from mfgtorch.solvers.fitted_value.refinement import is_large
from mfgtorch.solvers.grid.exploitability import Figures
from mfgtorch.solvers.grid.reach import why_no_grid


def examined(task: Task, models: Mapping[str, Model], policy: Policy) -> dict[str, Figures]:
    """Return each population's figures. Their work counts for no run."""
    return {name: _figures(task, study) for name, study in _studies(task, models, policy).items()}


def largest_gain(task: Task, models: Mapping[str, Model], policy: Policy) -> Interval:
    """Bound from below, by simulation, what the best deviation gains in any population."""
    gains = []
    for study in _studies(task, models, policy).values():
        if _has_no_density(task, study):
            return Interval(math.inf, math.inf, math.inf)
        if not why_no_grid(study.model.game):
            with suppress(DivergenceError):
                study.certify()
        gains.append(study.gain())
    return max(gains, key=lambda gain: gain.estimate)


def _studies(task: Task, models: Mapping[str, Model], policy: Policy) -> dict[str, GameStudy]:
    studies = studies_of(task.simulators(models), policy, task.settings, task.seed, Hints())
    return cast(dict[str, GameStudy], studies)


def _has_no_density(task: Task, study: GameStudy) -> bool:
    """Tell whether the policy takes single real actions, whose entropy is -∞."""
    is_single = isinstance(study.policy, FunctionPolicy) and not study.policy.is_random
    return is_single and task.entropy.exploring and not study.model.action_space.choices


def _figures(task: Task, study: GameStudy) -> Figures:
    model = study.model
    policy = study.policy
    if _has_no_density(task, study):
        return Figures(math.inf, -math.inf, math.inf)

    if not why_no_grid(model.game):
        if is_tsallis(task.entropy):
            return study.certify()
        with suppress(DivergenceError):  # then no two grids agree, and fitted values stand in
            return study.certify()
    if isinstance(study, NetworkStudy):
        return Figures(study.exploitability(None).estimate, None, study.estimate.bound)
    if not (model.stationary or is_large(policy.layout, task.settings)):
        return Figures(study.exploitability(None).estimate, None, study.best_response().residual)

    flow = study.population
    response = best_response(task, model, policy.layout, flow)
    gap = distance(laws_over(policy, flow), laws_over(response, flow), flow)
    gain = study.gain() if model.stationary else study.trial(flow).gain(response)
    return Figures(max(gain.estimate, 0.0), None, gap.worst(task.entropy.exploring))
