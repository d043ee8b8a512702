"""The time step's error: how far the answer moves when the game has twice the steps."""

import copy
import dataclasses
from functools import partial

import torch
from torch import Tensor

from mfgtorch.errors import GameError, MfgError, SettingError
from mfgtorch.evaluation.differences import Difference, laws_over, members
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games.base import Game, Problem
from mfgtorch.population import Crowd, States
from mfgtorch.reporting.result import Result, TimeStep
from mfgtorch.runs.job import Job
from mfgtorch.simulation.calls import Calls
from mfgtorch.simulation.noise import normal, stream

_CHECKED_STEPS = 64


def finer_job(job: Job) -> Job:
    """The same run with twice the steps, or a refusal if the game does not allow that."""
    try:
        settings = dataclasses.replace(job.settings, progress=False)
        # The two values must come from the same method.
        plain = Evaluation(False if job.evaluate.exploitability is False else None)
        finer = dataclasses.replace(
            job, model=_doubled(job.model), settings=settings, evaluate=plain
        )
        finer.simulator()
        if isinstance(job.model, Game) and isinstance(finer.model, Game):
            _check_same_functions(job.model, finer.model)
    except (MfgError, AttributeError) as error:
        remedy = f"the game cannot run with model.N={2 * job.model.N} ({error}); remove the setting"
        raise SettingError("evaluate.time_step", "true", remedy) from None
    return finer


def compared(result: Result, finer: Result, exploring: bool) -> TimeStep:
    """At the times that the two runs share, over the crowd of `result`."""
    field = result.mean_field
    # Under common noise the two runs have met other scenarios, so both read the same crowd.
    seen = field.crowds if result.policy.layout.common_noise else finer.mean_field.crowds[::2]
    right = (finer.policy(2 * s, members(field[s]), seen[s]) for s in range(len(field) - 1))
    found = Difference.of(zip(laws_over(result.policy, field), right, strict=True))
    values = finer.metrics.value, result.metrics.value
    errors = finer.error_estimate, result.error_estimate
    return TimeStep(
        found.action,
        found.deviation if exploring else None,
        None if values[0] is None or values[1] is None else values[0] - values[1],
        None if errors[0] is None or errors[1] is None else errors[0] + errors[1],
        finer.converged,
    )


def _doubled(game: Problem) -> Problem:
    if dataclasses.is_dataclass(game) and any(
        field.name == "N" and field.init for field in dataclasses.fields(game)
    ):
        return dataclasses.replace(game, N=2 * game.N)
    twin = copy.copy(game)
    object.__setattr__(twin, "N", 2 * game.N)
    return twin


def _check_same_functions(game: Game, finer: Game) -> None:
    """With functions that read N or the step's number, the finer game would be another game."""
    draw = partial(normal, stream(0, "time_step"), 1 + bool(game.common_dim), 16)
    x, u = Calls(game).initial(draw(game.initial_dim)), draw(game.action_dim)
    x = x if game.period is None else x % game.period
    names = ("drift", "diffusion", "running_reward", "terminal_reward")

    def outputs(model: Game, step: int) -> tuple[Tensor | float, ...]:
        crowd = Crowd.acting(States.of(x, game.period, step), u, torch.ones_like(u))
        t, calls = x.new_tensor(step * model.T / model.N), Calls(model)
        last = dataclasses.replace(crowd, step=model.N)
        return (*calls.pure(t, x, u, crowd), calls.terminal_reward(x, last))

    for step in sorted({*range(0, game.N, -(-game.N // _CHECKED_STEPS) | 1), game.N - 1}):
        for name, *pair in zip(names, outputs(game, step), outputs(finer, 2 * step), strict=True):
            mine, theirs = (torch.as_tensor(value, dtype=x.dtype) for value in pair)
            if not torch.allclose(mine, theirs):
                raise GameError(f"its {name} depends on N, or on crowd.step")
