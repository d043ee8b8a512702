"""What a game reads of the crowd, found by calling it on a trial crowd."""

from collections.abc import Mapping
from typing import Any

import torch

from mfgtorch.model.checks import calls_at, fault_in, trial_crowds
from mfgtorch.model.faults import Call
from mfgtorch.model.model import Model
from mfgtorch.population import Crowd


class _ReadError(Exception):
    """A game has asked a crowd for the member that is being watched."""


@torch.no_grad()
def _reader_of(member: str, models: Mapping[str, Model]) -> Call | None:
    """Return a call of a game's function that reads this `member` of a crowd, if there is one."""

    class Watched(Crowd):
        def __getattribute__(self, name: str) -> Any:
            if name == member:
                raise _ReadError
            return super().__getattribute__(name)

    steps = next(iter(models.values())).steps
    for step in sorted({0, steps // 2, steps - 1, steps}):
        crowds = trial_crowds(models, step)
        watched = {name: object.__new__(Watched) for name in crowds}
        for name, crowd in crowds.items():
            vars(watched[name]).update(vars(crowd), company=watched if name else {})
        for name, crowd in crowds.items():
            for call, _ in calls_at(models[name], crowd.particles, crowd.actions, crowd):
                try:
                    call._replace(crowd=watched[name]).evaluate()
                except _ReadError:
                    return call
    return None


def check_step_unread(models: Mapping[str, Model]) -> None:
    """Refuse a game that reads `crowd.step`, which has no meaning in continuous time."""
    if call := _reader_of("step", models):
        raise fault_in(call.game, call.name, "reads crowd.step; use t")


def reads_random_alive(models: Mapping[str, Model]) -> bool:
    """Tell whether a game reads `crowd.alive`, and a common noise decides how many agents leave."""
    random = any(model.common_dim and model.has_exits for model in models.values())
    return random and _reader_of("alive", models) is not None


@torch.no_grad()
def densities_read(models: Mapping[str, Model]) -> dict[str, set[float | str | None]]:
    """List each population's `bandwidths_read`, in the first step and the terminal reward."""
    first, last = (trial_crowds(models, step) for step in (0, next(iter(models.values())).steps))
    for name, model in models.items():
        crowd = first[name]
        model.calls.pure(model.times[0], crowd.particles, crowd.actions, crowd)
        model.events.at(model.times[0], crowd.particles, crowd.actions, crowd)
        model.calls.terminal_reward(crowd.particles, last[name])
    return {name: first[name].bandwidths_read | last[name].bandwidths_read for name in models}


def reads_density(models: Mapping[str, Model]) -> bool:
    """Tell whether any game asks for a density."""
    return any(densities_read(models).values())
