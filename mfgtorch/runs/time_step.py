"""The time step's error: how far the answer moves when the game has twice the steps."""

import copy
import dataclasses
from typing import Any

from mfgtorch.errors import MfgError, SettingError
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games import Populations, Problem
from mfgtorch.model import check_same_functions
from mfgtorch.policies import distance, laws_over
from mfgtorch.reporting.result import Result, TimeStep
from mfgtorch.runs.job import Job
from mfgtorch.simulation import models_of


def finer_job(job: Job) -> Job:
    """Return the same run with twice the steps, or refuse if the game does not allow that."""
    try:
        settings = dataclasses.replace(job.settings, progress=False)
        # The two values must come from the same method.
        plain = Evaluation(False if job.evaluate.exploitability is False else None, anarchy=False)
        finer = dataclasses.replace(
            job, problem=_doubled(job.problem), settings=settings, evaluate=plain
        )
        if models := models_of(job.simulators()):
            check_same_functions(models, models_of(finer.simulators()))
    except (MfgError, AttributeError) as error:
        remedy = (
            f"the game cannot run with model.N={2 * job.problem.N} ({error}); remove the setting"
        )
        raise SettingError("evaluate.time_step", "true", remedy) from None
    return finer


def compared(result: Result, finer: Result, exploring: bool) -> TimeStep:
    """Compare two runs at the times that they share, over the crowd of `result`."""
    field = result.mean_field
    # Under common noise the two runs have met other scenarios, so both read the same crowd.
    seen = field.crowds if result.policy.layout.common_noise else finer.mean_field.crowds[::2]
    right = (finer.policy(2 * s, field.probes(s), seen[s]) for s in range(len(field) - 1))
    moved = distance(laws_over(result.policy, field), right, field)
    values = finer.metrics.value, result.metrics.value
    errors = finer.error_estimate, result.error_estimate
    return TimeStep(
        moved.action,
        moved.deviation if exploring else None,
        None if values[0] is None or values[1] is None else values[0] - values[1],
        None if errors[0] is None or errors[1] is None else errors[0] + errors[1],
        finer.converged,
    )


def _doubled(game: Problem) -> Any:
    if isinstance(game, Populations):
        return Populations(**{name: _doubled(part) for name, part in game.games.items()})
    if dataclasses.is_dataclass(game) and any(
        field.name == "N" and field.init for field in dataclasses.fields(game)
    ):
        return dataclasses.replace(game, N=2 * game.N)
    twin = copy.copy(game)
    object.__setattr__(twin, "N", 2 * game.N)
    return twin
