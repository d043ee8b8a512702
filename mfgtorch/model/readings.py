"""What a game reads of the crowd, found by calling it on a trial crowd."""

from collections.abc import Collection, Iterator, Mapping
from typing import cast

import torch

from mfgtorch.errors import SettingError, warn_caller
from mfgtorch.games import Game, Problem, games_of
from mfgtorch.model.checks import calls_at, fault_in, telling_steps, trial_crowds
from mfgtorch.model.faults import Call, title_of
from mfgtorch.model.model import Model
from mfgtorch.model.traits import defines, discount_of

_OF_ACTIONS = {"actions", "action_mean", "action_variance", "action_average"}
NO_QUANTILES = (
    "one agent's effect on it is not smooth, so read crowd.lorenz or crowd.average in its place"
)


def _trial_calls(models: Mapping[str, Model]) -> Iterator[Call]:
    """Yield a call of each function of the steps, at the first, the middle and the last."""
    first = next(iter(models.values()))
    for step in telling_steps(first, first.steps // 2, first.steps - 1):
        for name, crowd in trial_crowds(models, step).items():
            model, x = models[name], crowd.particles
            yield from (call for call, _ in calls_at(model, x, crowd.actions, crowd))
            if model.calls.varying_bounds and step < model.steps:
                yield Call(model.game, "action_bounds", model.times[step], x, None, crowd)


@torch.no_grad()
def _reader_of(members: set[str], models: Mapping[str, Model], bounds: bool = False) -> Call | None:
    """Return a call of a step's functions, or of the `bounds`, that reads a crowd's `members`."""
    for call in _trial_calls(models):
        if (call.name == "action_bounds" or not bounds) and call.reads(of_crowd=members):
            return call
    return None


@torch.no_grad()
def warn_of_discount_read(problem: Problem, device: str = "cpu") -> None:
    """Warn if a reward reads `discount`, since it may be discounting what solvers discount too."""
    games = games_of(problem)
    if not any(map(discount_of, games.values())):
        return
    models = {name: Model(cast(Game, game), False, device, name) for name, game in games.items()}
    for call in _trial_calls(models):
        if call.name.endswith("_reward") and call.reads(of_game=["discount"]):
            warn_caller(
                f"{type(call.game).__name__}.{call.name} reads `discount`, and all rewards are "
                "discounted at that rate as well; if that is once too often, take it out of the "
                "reward"
            )
            return


@torch.no_grad()
def readers_of(
    models: Mapping[str, Model], name: str, game: Game, attributes: Collection[str]
) -> set[str]:
    """List the functions of `game`, which is the population `name`, that read its `attributes`.

    The game has no end, so `initial` counts only where it draws the `entrants`.
    """
    model = models[name]
    crowd = trial_crowds(models, 0)[name]
    t = model.times[0]
    steps = calls_at(model, crowd.particles, crowd.actions, crowd)
    calls = [call._replace(game=game) for call, _ in steps]
    if model.calls.varying_bounds:
        calls.append(Call(game, "action_bounds", t, crowd.particles, None, crowd))
    if model.price_box:  # it takes the time in place of the states
        calls.append(Call(game, "excess_demand", None, t, None, crowd))
    readers = {call.name for call in calls if call.reads(of_game=attributes)}

    if model.replaces_leavers:
        z = t.new_zeros(1, 1, model.initial_dim)
        draw = Call(game, "initial", None, z, None, None)
        if defines(game, "entrants"):
            draw = draw._replace(name="entrants", crowd=crowd)
        if draw.reads(of_game=attributes):
            readers.add("entrants")
    return readers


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


def check_quantiles_unread(models: Mapping[str, Model]) -> None:
    """Refuse a planner for a game that reads `crowd.quantile`."""
    if call := _reader_of({"quantile"}, models):
        cause = f"{title_of(call.game, call.name)} reads crowd.quantile"
        raise SettingError("goal", "planner", f"{cause}; {NO_QUANTILES}")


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
