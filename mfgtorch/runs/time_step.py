"""The time step's error: how far the answer moves when the game has twice the steps."""

import copy
import dataclasses
from functools import partial
from typing import Any

import torch
from torch import Tensor

from mfgtorch.errors import GameError, MfgError, SettingError
from mfgtorch.evaluation.differences import Difference, laws_over, members
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games.base import Problem
from mfgtorch.games.black_box import BlackBox
from mfgtorch.games.populations import Populations
from mfgtorch.games.traits import defines
from mfgtorch.population import Crowd, States
from mfgtorch.reporting.result import Result, TimeStep
from mfgtorch.runs.job import Job
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.simulation.joint import parts_of
from mfgtorch.simulation.noise import normal, stream

_CHECKED_STEPS = 64


def finer_job(job: Job) -> Job:
    """The same run with twice the steps, or a refusal if the game does not allow that."""
    try:
        settings = dataclasses.replace(job.settings, progress=False)
        # The two values must come from the same method.
        plain = Evaluation(False if job.evaluate.exploitability is False else None, anarchy=False)
        finer = dataclasses.replace(
            job, model=_doubled(job.model), settings=settings, evaluate=plain
        )
        simulators = job.simulator(), finer.simulator()
        if not isinstance(job.model, BlackBox):
            for pair in zip(*(parts_of(each).values() for each in simulators), strict=True):
                _check_same_functions(*(part.dynamics for part in pair))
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
    found = Difference.of(zip(laws_over(result.policy, field), right, strict=True), field)
    values = finer.metrics.value, result.metrics.value
    errors = finer.error_estimate, result.error_estimate
    return TimeStep(
        found.action,
        found.deviation if exploring else None,
        None if values[0] is None or values[1] is None else values[0] - values[1],
        None if errors[0] is None or errors[1] is None else errors[0] + errors[1],
        finer.converged,
    )


def _doubled(game: Problem) -> Any:
    if isinstance(game, Populations):
        return Populations(**{name: _doubled(own) for name, own in game.games.items()})
    if dataclasses.is_dataclass(game) and any(
        field.name == "N" and field.init for field in dataclasses.fields(game)
    ):
        return dataclasses.replace(game, N=2 * game.N)
    twin = copy.copy(game)
    object.__setattr__(twin, "N", 2 * game.N)
    return twin


def _check_same_functions(coarse: Dynamics, finer: Dynamics) -> None:
    """With functions that read N or the step's number, the finer game would be another game."""
    game, device = coarse.game, coarse.points.device
    draw = partial(normal, stream(0, "time_step"), 1 + bool(game.common_dim), 16)
    x, u = coarse.start(draw(game.initial_dim).to(device)), draw(game.action_dim).to(device)
    names = ("drift", "diffusion", "running_reward", "terminal_reward", "exits", "exit_reward")

    def outputs(dynamics: Dynamics, step: int) -> tuple[Tensor | float, ...]:
        crowd = Crowd.acting(States.of(x, game.period, step), u, torch.ones_like(u))
        t, calls = dynamics.times[step], dynamics.calls
        last = dataclasses.replace(crowd, step=dynamics.game.N)
        doors = (calls(n, t, x, None, crowd) if defines(game, n) else 0.0 for n in names[4:])
        return (*calls.pure(t, x, u, crowd), calls.terminal_reward(x, last), *doors)

    for step in sorted({*range(0, game.N, -(-game.N // _CHECKED_STEPS) | 1), game.N - 1}):
        for name, *pair in zip(names, outputs(coarse, step), outputs(finer, 2 * step), strict=True):
            mine, theirs = (torch.as_tensor(value, dtype=x.dtype) for value in pair)
            if not torch.allclose(mine, theirs, equal_nan=True):
                raise GameError(f"its {name} depends on N, or on crowd.step")
