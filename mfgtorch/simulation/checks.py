"""Checks of a game's functions: before training, after it, and where a solver has met a NaN."""

import itertools
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mfgtorch.errors import GameError, NotFiniteError, summary
from mfgtorch.games.base import Game
from mfgtorch.games.traits import defines
from mfgtorch.laws import Gaussian, Law, unbounded
from mfgtorch.policies import Policy
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.simulation.calls import shape_fault
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.simulation.faults import Call
from mfgtorch.simulation.noise import normal, stream

Shapes = list[tuple[int, ...]]  # of each part of a function's value, for one agent
_PLAYED = 256


def check_functions(dynamics: Dynamics, differentiable: bool = False) -> None:
    """Call each function on a small batch, and name the first that breaks the interface."""
    game, device = dynamics.game, dynamics.points.device
    if not game.common_dim and type(game).common_diffusion is not Game.common_diffusion:
        _check_unused_common_noise(game)
    generator, first = stream(0, "check"), _first_crowd(dynamics)
    z = normal(generator, *_batch(game), game.initial_dim).to(device)
    x, u = dynamics.start(z), _actions(dynamics, generator, _batch(game))
    for step in sorted({0, game.N - 1, game.N}):
        crowd = dynamics.calls.seen(replace(first, step=step))
        for call, shapes in _calls(dynamics, x, u, crowd):
            _check(dynamics, call, shapes)
            if differentiable:
                _check_differentiable(call)
        if dynamics.closed_form and step < game.N:
            _check_closed_form(dynamics, dynamics.times[step], x, u, crowd)


def introduce(populations: Mapping[str, Dynamics]) -> None:
    """Let each game read the others' initial crowds, until it meets their true flows."""
    firsts = {name: _first_crowd(dynamics) for name, dynamics in populations.items()}
    for name, dynamics in populations.items():
        steps = range(dynamics.game.N + 1)
        dynamics.calls.meet(
            name, {n: [replace(c, step=s) for s in steps] for n, c in firsts.items()}
        )


@torch.no_grad()
def reads_density(dynamics: Dynamics) -> bool:
    """Whether the first step or the terminal reward asks for any population's density."""
    calls, first = dynamics.calls, _first_crowd(dynamics)
    x, last = first.particles, replace(first, step=dynamics.game.N)
    calls.pure(dynamics.times[0], x, first.actions, first)
    calls.terminal_reward(x, last)
    return any(c.density_read for c in (first, last, *itertools.chain(*calls.others.values())))


@torch.no_grad()
def check_played(dynamics: Dynamics, policy: Policy, field: MeanField) -> None:
    """Name a function that is not finite for some of the crowd. Training can miss a rare state."""
    noise = normal(stream(0, "played"), dynamics.game.state_dim + dynamics.game.action_dim)
    with dynamics.calls.strictly():
        for t, crowd in zip(dynamics.times, field.crowds, strict=False):
            x = _outline(crowd)
            dynamics.coefficients(t, x, policy(crowd.step, x, crowd), crowd, noise.to(x))
        dynamics.calls.terminal_reward(field[-1].particles, field[-1])


def blame(dynamics: Dynamics, x: Tensor, law: Law, crowd: Crowd) -> None:
    """Name a function that is not finite at the states `x`, for actions ever further from `law`."""
    t, (mean, variance), box = dynamics.times[crowd.step], unbounded(law), dynamics.box
    axes = torch.eye(mean.shape[-1]).to(x)[:, None, None]
    with dynamics.calls.strictly():
        for reach in (0, 0.5, 1, 2, 4, 8, 16, 256):
            u = mean + reach * variance.sqrt() * torch.cat([axes, -axes])
            dynamics.terms(
                t,
                x.expand(len(u), *x.shape),
                box.action(u) if box else u,
                crowd,
                shaken=dynamics.game.common_dim > 0,
            )


def _batch(game: Game) -> tuple[int, int, int]:
    """Axes unlike each other and unlike the game's sizes, so that no broadcast fits by luck."""
    taken = {game.state_dim, game.action_dim, game.initial_dim, game.common_dim, game.noise_dim}
    rows, scenarios, paths = [n for n in (3, 5, 7, 11, 13, 17, 19, 23) if n not in taken][:3]
    return rows, scenarios if game.common_dim else 1, paths


def _actions(dynamics: Dynamics, generator: torch.Generator, batch: tuple[int, ...]) -> Tensor:
    free = normal(generator, *batch, dynamics.game.action_dim).to(dynamics.points.device)
    return dynamics.box.action(free) if dynamics.box else free


def _first_crowd(dynamics: Dynamics) -> Crowd:
    """Some initial states with random actions. `initial` is checked on the way."""
    game, generator, batch = dynamics.game, stream(0, "crowd"), _batch(dynamics.game)
    z = normal(generator, *batch, game.initial_dim).to(dynamics.points.device)
    _check(dynamics, Call(game, "initial", None, z, None, None), [(game.state_dim,)])
    z = normal(generator, 1, batch[1], 64, game.initial_dim).to(z)
    u = _actions(dynamics, generator, (batch[1], 64))
    return Crowd.acting(States.of(dynamics.start(z)[0], game.period), u, torch.ones_like(u))


def _outline(crowd: Crowd) -> Tensor:
    """Some of the particles, with the outermost in each coordinate."""
    x = crowd.particles
    ends = torch.cat([x.argmin(1), x.argmax(1)], 1)[..., None].expand(-1, -1, x.shape[-1])
    return torch.cat([x[:, : max(2, _PLAYED // len(x))], x.gather(1, ends)], 1)


def _narrow(u: Tensor) -> Gaussian:
    """An action law narrow enough for quadrature to be accurate on any smooth function."""
    return Gaussian(u, u.new_full((1, 1, 1, u.shape[-1]), 0.01))


def _calls(dynamics: Dynamics, x: Tensor, u: Tensor, crowd: Crowd) -> list[tuple[Call, Shapes]]:
    """The calls that the step of `crowd` makes."""
    game, shapes = dynamics.game, dynamics.calls.shapes
    if crowd.step == game.N:
        return [(Call(game, "terminal_reward", None, x, None, crowd), [()])]
    t, names = dynamics.times[crowd.step], ("drift", "diffusion", "running_reward")
    calls = [Call(game, name, t, x, u, crowd) for name in names]
    if game.common_dim:
        calls.append(Call(game, "common_diffusion", t, x, u if dynamics.steered else None, crowd))
    for name in ("exits", "exit_reward"):
        if defines(game, name):
            calls.append(Call(game, name, t + dynamics.delta, x, None, crowd))
    found = [(call, [shapes[call.name]]) for call in calls]
    if dynamics.closed_form:
        found.append((Call(game, "relaxed", t, x, _narrow(u), crowd), [shapes[n] for n in names]))
    return found


def _fault(game: Game, name: str, what: str) -> GameError:
    return GameError(f"{type(game).__name__}.{name} {what}")


def _parts(value: Any, like: Tensor) -> list[Tensor]:
    parts = value if isinstance(value, tuple | list) else [value]
    return [part if isinstance(part, Tensor) else like.new_tensor(part) for part in parts]


def _changed(call: Call, change: Callable[[Tensor], Tensor]) -> Call:
    """`call` with `change` applied to its states and its actions."""
    action = call.action
    if isinstance(action, Gaussian):
        action = Gaussian(change(action.mean), action.variance)
    elif action is not None:
        action = change(action)
    return call._replace(x=change(call.x), action=action)


def _check(dynamics: Dynamics, call: Call, shapes: Shapes) -> None:
    def values(call: Call) -> list[Tensor]:
        try:
            # An exit's reward need be defined only where agents leave.
            with nullcontext() if call.name == "exit_reward" else dynamics.calls.strictly():
                return _parts(dynamics.calls(*call.copy()[1:]), call.x)
        except NotFiniteError as error:  # nothing has diverged yet
            raise GameError(str(error)) from None

    # The last agent alone, with one more batch axis, must get what it got in company.
    def last(batch: Tensor) -> Tensor:
        return batch[None, -1:, :, -1:]

    x, found = call.x, values(call)
    for value, trailing in zip(found, shapes, strict=True):
        wanted = (*x.shape[:-1], *trailing)
        # Leaving may depend on the crowd alone.
        constants = [(), (x.shape[-3], 1) if call.name.startswith("exit") else trailing]
        if value.shape != wanted and (call.name == "initial" or value.shape not in constants):
            raise shape_fault(call, value, wanted)
        if call.name == "diffusion" and len(trailing) > 1 < min(trailing) and not value.ndim:
            raise call.fault(
                "returned a number", f"with noise_dim it is a matrix, {list(trailing)}"
            )
        if call.name == "exits":
            if value.ndim and value.dtype != torch.bool:
                raise call.fault(f"returned {value.dtype}", "return true or false, as x > 1 does")
        elif value.shape == wanted and value.dtype != x.dtype:
            raise call.fault(f"returned {value.dtype}", f"keep the dtype of its input, {x.dtype}")
    for value, alone in zip(found, values(_changed(call, last)), strict=True):
        together = last(value) if value.ndim >= x.ndim - 1 else value
        if alone.shape != together.shape or not torch.allclose(alone, together, equal_nan=True):
            raise _fault(
                call.game,
                call.name,
                "gives an agent another value in another batch; index and reduce along the last "
                "axis only, read the population from `crowd`, and draw no random numbers",
            )


@torch.enable_grad()
def _check_differentiable(call: Call) -> None:
    remedy = "use policy=auto or optimizer=zeroth_order"
    try:
        taped = _changed(call, lambda part: part.clone().requires_grad_().clone()).evaluate()
    except Exception as error:
        what = f"failed under autograd, with {summary(error)}; {remedy}"
        raise _fault(call.game, call.name, what) from error
    flipped = _changed(call, lambda part: part.flip(0)).evaluate()
    for value, other in zip(_parts(taped, call.x), _parts(flipped, call.x), strict=True):
        if not value.requires_grad and not torch.equal(value, other):
            raise _fault(call.game, call.name, f"is not differentiable by autograd; {remedy}")


def _check_closed_form(dynamics: Dynamics, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> None:
    given = dynamics.calls.relaxed(t, x, _narrow(u), crowd)
    integrated = dynamics.integrate(t, x, _narrow(u), crowd)
    for part, mine, theirs in zip(integrated._fields, given, integrated, strict=False):
        first, second = (torch.as_tensor(v, dtype=x.dtype, device=x.device) for v in (mine, theirs))
        gap = (first.abs() - second.abs() if part == "diffusion" else first - second).abs()
        # The median forgives the few actions that sit on a kink, where quadrature is inexact.
        if gap.median() > 1e-5 * second.abs().median() + 1e-12:
            raise _fault(
                dynamics.game,
                "relaxed",
                f"gives a {part} that differs from quadrature by {gap.median():.2g}; mend it, "
                "or delete it to use quadrature",
            )


def _check_unused_common_noise(game: Game) -> None:
    if not any(
        "common_dim" in vars(owner) for owner in (game, *type(game).__mro__) if owner is not Game
    ):
        raise _fault(game, "common_diffusion", "is defined but never used; set common_dim = 1")
