"""What a game reads of the crowd, found by calling it on a trial crowd."""

from collections.abc import Mapping
from typing import Any

import torch

from mfgtorch.model.checks import calls_at, fault_in, telling_steps, trial_crowds
from mfgtorch.model.faults import Call
from mfgtorch.model.model import Model
from mfgtorch.population import Crowd

_OF_ACTIONS = {"actions", "action_mean", "action_variance", "action_average"}


class _ReadError(Exception):
    """A game has asked a crowd for the member that is being watched."""


@torch.no_grad()
def _reader_of(members: set[str], models: Mapping[str, Model], bounds: bool = False) -> Call | None:
    """Return a call of a step's functions, or of the `bounds`, that reads a crowd's `members`."""

    class Watched(Crowd):
        def __getattribute__(self, name: str) -> Any:
            if name in members:
                raise _ReadError
            return super().__getattribute__(name)

    first = next(iter(models.values()))
    for step in telling_steps(first, first.steps // 2, first.steps - 1):
        crowds = trial_crowds(models, step)
        watched = {name: object.__new__(Watched) for name in crowds}
        for name, crowd in crowds.items():
            vars(watched[name]).update(vars(crowd), company=watched if name else {})
        for name, crowd in crowds.items():
            model, x = models[name], crowd.particles
            calls = [] if bounds else [call for call, _ in calls_at(model, x, crowd.actions, crowd)]
            if model.calls.varying_bounds and step < model.steps:
                calls.append(Call(model.game, "action_bounds", model.times[step], x, None, crowd))
            for call in calls:
                try:
                    call._replace(crowd=watched[name]).evaluate()
                except _ReadError:
                    return call
    return None


def check_step_unread(models: Mapping[str, Model]) -> None:
    """Refuse a game that reads `crowd.step`, which has no meaning in continuous time."""
    if call := _reader_of({"step"}, models):
        raise fault_in(call.game, call.name, "reads crowd.step; use t")


def check_bounds_come_first(models: Mapping[str, Model]) -> None:
    """Refuse bounds that read the actions which they are to bound."""
    varying = any(model.calls.varying_bounds for model in models.values())
    if varying and (call := _reader_of(_OF_ACTIONS, models, bounds=True)):
        remedy = "they are chosen within these bounds, so read only its states, or a price"
        raise fault_in(call.game, call.name, f"reads the crowd's actions; {remedy}")


def reads_random_alive(models: Mapping[str, Model]) -> bool:
    """Tell whether a game reads `crowd.alive`, and a common noise decides how many agents leave."""
    random = any(model.common_dim and model.has_exits for model in models.values())
    return random and _reader_of({"alive"}, models) is not None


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
