"""The game over a finite horizon whose steps are those of several games without an end.

A call for one step goes to that step's game, whose attributes are plain numbers. A call for many
steps goes to a stand-in, which looks up an attribute by the time once a function reads it. If the
function cannot take a tensor there, as `math.exp` cannot, the solver calls it step by step.

The horizon has one discount rate β. Where the steps' own rates β_s differ from it, everything that
is paid in step s counts w_s = exp(δ Σ_{j ≥ s} (β_j - β)) times. That scales the value of step s by
w_s, and leaves its decisions as they are.
"""

import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.analysis.attributes import copy_as, numbers_in, subclass_with
from mfgtorch.entropy import Regulariser, has_bonus
from mfgtorch.games import Game, Stretch, delta_of
from mfgtorch.model import (
    defines,
    discount_of,
    has_closed_form,
    has_varying_bounds,
    replaces_leavers,
)
from mfgtorch.population import Crowd
from mfgtorch.reporting.answer import Answer

_DECLARED = (
    "state_space", "action_space", "price_space", "state_dim", "action_dim", "initial_dim",
    "noise_dim", "period", "quadrature_nodes", "discount", "action_bounds", "state_bounds",
    "boundary",
)  # fmt: skip
_OF_STEPS = (
    "drift", "diffusion", "running_reward", "switching", "jump_rates", "jump_sizes",
    "excess_demand", "exits", "exit_reward",
)  # fmt: skip
_ROUNDING = 1e-6  # of a time, in steps
_LOOKUP = "_look_up"  # the stand-in's attribute that finds the others


@dataclass(frozen=True, slots=True)
class Clock:
    """So many `steps` of the length `delta`."""

    steps: int
    delta: float

    def step_at(self, t: Tensor, ending: bool = False) -> Tensor:
        """Return the number [1] of the step that begins at the time `t`, or is `ending` then."""
        return t.div(self.delta).add(_ROUNDING - ending).long().clamp(0, self.steps - 1)[None]

    def entry(self, table: Tensor, t: Tensor, ending: bool = False) -> Tensor:
        """Return that step's entry of a `table`."""
        step = self.step_at(t, ending)
        return table.to(step.device).index_select(0, step)[0]

    def lone_step(self, t: object, ending: bool = False) -> int | None:
        """Return that step, unless `t` stands for many."""
        if not isinstance(t, Tensor):
            return None
        try:
            time = t.item()
        except RuntimeError:  # under `torch.vmap`
            return None
        return min(max(int(time / self.delta + _ROUNDING - ending), 0), self.steps - 1)


class Timetable:
    """The `games` of all steps, which differ in the attributes that are `varying`."""

    __slots__ = ("_stand_in", "_tables", "clock", "games")

    def __init__(self, games: Sequence[Game], varying: Collection[str]) -> None:
        self.games = games
        self.clock = Clock(len(games), delta_of(games[0]))
        self._tables: dict[str, Tensor] = {}
        self._stand_in = subclass_with(games[-1], {name: _looked_up(name) for name in varying})

    def function(self, name: str) -> Callable[..., Any]:
        """Return the function `name` of the time and its other arguments."""
        ending = name in ("exits", "exit_reward")

        def in_its_step(t: Tensor, *arguments: Any) -> Any:
            step = self.clock.lone_step(t, ending)
            if step is not None:
                return getattr(self.games[step], name)(t, *arguments)
            members = {_LOOKUP: lambda attribute: self._value(attribute, t, ending)}
            stand_in = copy_as(self._stand_in, self.games[-1], members)
            with warnings.catch_warnings():  # the game has not asked for a tensor
                warnings.filterwarnings("ignore", "To copy construct from a tensor")
                return getattr(stand_in, name)(t, *arguments)

        return in_its_step

    def entrants(self, varies: bool) -> Callable[[Tensor, Crowd], Tensor]:
        """Return the function `entrants`. Only one that `varies` is asked for each step."""

        def draw(z: Tensor, crowd: Crowd) -> Tensor:
            game = self.games[min(crowd.step, len(self.games) - 1) if varies else -1]
            return game.entrants(z, crowd) if defines(game, "entrants") else game.initial(z)

        return draw

    def _value(self, name: str, t: Tensor, ending: bool) -> Any:
        """Look up the attribute `name` at the times `t`."""
        if name not in self._tables:
            self._tables[name] = _stacked([getattr(game, name) for game in self.games])
        return _shaped_as(
            getattr(self.games[-1], name), self.clock.entry(self._tables[name], t, ending)
        )


class _Transition(Game, Stretch):
    """Its attributes and its functions are given to it, by `transition_of`."""

    def initial(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        raise NotImplementedError


class Course(NamedTuple):
    """One population's games in all steps, and the `final` one that follows them."""

    timetable: Timetable
    final: Game
    shocked_steps: int = 0  # after which they are all but that
    varied_entrants: bool = False

    @property
    def weights(self) -> Tensor:
        """w [steps + 1], if the horizon has the final game's discount."""
        discount = discount_of(self.final)
        excess = np.array([discount_of(game) - discount for game in self.timetable.games] + [0.0])
        return torch.from_numpy(np.exp(self.timetable.clock.delta * excess[::-1].cumsum()[::-1]))


def transition_of(course: Course, first: Answer, last: Answer) -> Game:
    """Return the game of `course`, from the crowd of one steady state to the value of another."""
    timetable, final, shocked_steps, varied_entrants = course
    clock = timetable.clock
    names = [name for name in _OF_STEPS if defines(final, name)]
    if has_varying_bounds(final):
        names.append("action_bounds")
    functions = {name: timetable.function(name) for name in names}
    weights = course.weights
    if (weights != 1).any():
        functions["running_reward"] = _weighted(functions["running_reward"], clock, weights)
        if "exit_reward" in functions:
            paid = functions["exit_reward"]
            functions["exit_reward"] = _weighted(paid, clock, weights[1:], ending=True)
    elif has_closed_form(final):
        functions["relaxed"] = timetable.function("relaxed")
    if replaces_leavers(final):
        functions["entrants"] = timetable.entrants(varied_entrants)
    functions["initial"] = first.state_law()
    functions["terminal_reward"] = lambda x, crowd: last.value_function(0, x)

    # Messages name the class of a game.
    members = {name: staticmethod(function) for name, function in functions.items()}
    declared = {name: getattr(final, name) for name in _DECLARED if name not in members}
    declared |= {"T": clock.steps * clock.delta, "N": clock.steps}
    declared |= {"first_masses": first.supplement.masses, "shocked_steps": shocked_steps}
    game: Game = type(type(final).__name__, (_Transition,), members | declared)()
    return game


class WeightedEntropy(Regulariser):
    """The entropy and any bonus of `own`, with the `weights` w of the steps of `clock`."""

    def __init__(self, own: Regulariser, clock: Clock, weights: Tensor) -> None:
        self.q = own.q
        self.temperature = _weighted(own.temperature, clock, weights)  # type: ignore[method-assign]
        if has_bonus(own):
            self.bonus = _weighted(own.bonus, clock, weights)  # type: ignore[method-assign]


def _weighted(
    reward: Callable[..., Any], clock: Clock, weights: Tensor, ending: bool = False
) -> Callable[..., Any]:
    def weighted(t: Tensor, *arguments: Any) -> Any:
        return clock.entry(weights, t, ending) * reward(t, *arguments)

    return weighted


def _looked_up(name: str) -> property:
    return property(lambda game: vars(game)[_LOOKUP](name))


def _stacked(values: Sequence[Any]) -> Tensor:
    """Stack the steps' values of one attribute. It fails on what no tensor can stand for."""
    if isinstance(values[0], Tensor):
        return torch.stack(list(values))
    return torch.from_numpy(numbers_in(values))


def _shaped_as(own: object, values: Tensor) -> Any:
    """Give `values` the nesting of `own`."""
    if isinstance(own, np.ndarray):
        raise TypeError("no tensor can stand for an array")
    if isinstance(own, tuple | list):
        return getattr(type(own), "_make", type(own))(map(_shaped_as, own, values))
    return values
