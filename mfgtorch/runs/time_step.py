"""The time step's error: how far the answer moves when the game has twice the steps."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

from mfgtorch.errors import MfgError, SettingError
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games import Populations, Problem, games_of, is_stationary
from mfgtorch.model import Model, check_same_functions, check_step_unread, with_bonus
from mfgtorch.policies import distance, laws_over
from mfgtorch.reporting.result import Result, TimeStep
from mfgtorch.runs.job import Job


def finer_job(job: Job) -> Job:
    """Return the same run with twice the steps, and with only the usual evaluations."""
    # The two values must come from the same method.
    plain = Evaluation(False if job.evaluate.exploitability is False else None, anarchy=False)
    return dataclasses.replace(job, problem=refined(job.problem, 2), evaluate=plain)


def check_refinable(job: Job, models: Mapping[str, Model]) -> None:
    """Refuse the setting that asks for more steps, if the `models` cannot have them."""
    key = "continuous" if job.continuous else "evaluate.time_step"
    try:
        if job.continuous and models:
            check_step_unread(models)
        games: Any = games_of(finer_job(job).problem)
        twins = {
            n: Model(with_bonus(games[n], job.entropy), m.sampled, m.device, n)
            for n, m in models.items()
        }
        if twins:
            check_same_functions(models, twins)
    except (MfgError, AttributeError) as error:
        key_and_size = clock_text(job.problem, 2)
        cause = f"the game cannot run with model.{key_and_size.replace(' ', '')} ({error})"
        raise SettingError(key, "true", f"{cause}; remove the setting") from None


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


def clock_text(game: Problem, times: int = 1) -> str:
    """Name the steps that `game` has, if each is split so many `times`."""
    return f"dt = {game.dt / times:g}" if is_stationary(game) else f"N = {times * game.N}"


def refined(game: Problem, times: int) -> Any:
    """Return a copy of `game` in which each step is split so many `times`."""
    if isinstance(game, Populations):
        return Populations(**{name: refined(part, times) for name, part in game.games.items()})
    key, value = ("dt", game.dt / times) if is_stationary(game) else ("N", game.N * times)
    if dataclasses.is_dataclass(game) and any(
        field.name == key and field.init for field in dataclasses.fields(game)
    ):
        return dataclasses.replace(game, **{key: value})
    twin = copy.copy(game)
    object.__setattr__(twin, key, value)
    return twin
