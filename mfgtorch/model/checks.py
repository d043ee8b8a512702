"""Checks of a game's functions: before training, after it, and where a solver has met a NaN."""

import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import like
from mfgtorch.errors import GameError, NotFiniteError, RaisedError, SettingError, summary
from mfgtorch.games import Game
from mfgtorch.model.calls import filled, shape_fault
from mfgtorch.model.faults import Call, title_of
from mfgtorch.model.model import Model
from mfgtorch.model.spaces import first_prices
from mfgtorch.model.traits import defines
from mfgtorch.policies import Policy
from mfgtorch.population import Crowd, MeanField, States, together
from mfgtorch.randomness import normal, stream
from mfgtorch.spaces import Gaussian, Law, free_law

Shapes = list[tuple[int, ...]]  # of each part of a function's value, for one agent
_PLAYED = 256  # members of the final crowd that are checked in each step
_COMPARED_STEPS = 64
_REPEATED = 2**15  # state entries
_MOVING = ("drift", "diffusion", "common_diffusion")
_LATER = (0.737, 1234.5)  # times at which a game without an end must be the same
_BATCHED = (
    "gives an agent another value in another batch; index and reduce along the last axis only, "
    "read the population from `crowd`, and draw no random numbers"
)
_RANDOM = (
    "draws random numbers, which no solver can average over; let chance enter through `initial` "
    "and `diffusion`, and write a constant risk of leaving as a `discount`"
)


def check_functions(models: Mapping[str, Model], differentiable: bool = False) -> None:
    """Call each function on a small batch, and name the first that breaks the interface."""
    first = next(iter(models.values()))  # all have the same steps
    trials = [trial_crowds(models, step) for step in telling_steps(first, first.steps - 1)]
    for name, model in models.items():
        game = model.game
        generator = stream(0, "check")
        if not game.common_dim and defines(game, "common_diffusion"):
            _check_unused_common_noise(game)
        crowds = [trial[name] for trial in trials]
        z = normal(generator, *_batch(game), game.initial_dim).to(model.device)
        x = model.start(z)
        v = _free_actions(model, generator, _batch(game))
        for crowd in crowds:
            if model.calls.varying_bounds and crowd.step < model.steps:
                _check_bounds(model, x, crowd)
            u = v if crowd.step == model.steps else model.actions_at(x, crowd).action(v)
            if model.price_box and crowd.step < model.steps:
                model.calls.excess_demand(model.times[crowd.step], crowd)
            if defines(game, "entrants"):
                _check(model, Call(game, "entrants", None, z, None, crowd), [(game.state_dim,)])
            for call, shapes in calls_at(model, x, u, crowd):
                _check(model, call, shapes)
                if call.name == "exits":
                    _check_repeatable(model, call)
                if differentiable:
                    _check_differentiable(call)
            if model.events and crowd.step < model.steps:  # their functions must agree
                model.events.at(model.times[crowd.step], x, u, crowd)
            if model.dynamics.closed_form and crowd.step < model.steps:
                _check_closed_form(model, model.times[crowd.step], x, u, crowd)
        if model.stationary:
            _check_timeless(model, x, u, crowd)


def telling_steps(model: Model, *inner: int) -> list[int]:
    """List the first step, the `inner` ones, and the end if the game has one."""
    return sorted({0, *inner, 0 if model.stationary else model.steps})


@contextmanager
def moved_to_cpu(device: torch.device | str) -> Iterator[None]:
    """Blame the move, if a game that works on `device` raises an exception on the CPU."""
    try:
        yield
    except RaisedError as error:
        if torch.device(device) == torch.device("cpu") or "device" not in error.args[0]:
            raise
        remedy = "the grid runs on the CPU, and can move only the tensors in the game's attributes"
        raise SettingError("device", device, f"{remedy}; keep them all there") from error


def trial_crowds(
    models: Mapping[str, Model],
    step: int,
    count: int = 64,
    others: Mapping[str, Crowd] | None = None,
    price: Tensor | None = None,
) -> dict[str, Crowd]:
    """Return a small crowd of each population at `step`: initial states with random actions.

    They stand beside any `others`, under the `price` or else a first guess of it.
    """
    box = next(filter(None, (model.price_box for model in models.values())), None)
    if box and price is None:
        price = torch.tensor(first_prices(box), dtype=torch.float64)
    crowds = dict(others or {})
    crowds |= {
        name: _trial_crowd(model, step, count).priced(price) for name, model in models.items()
    }
    for name, crowd in together(crowds).items():
        if name in models and models[name].calls.varying_bounds:  # it has free coordinates so far
            u = models[name].actions_at(crowd.particles, crowd).action(crowd.actions)
            crowds[name] = Crowd.trying(crowd, u)
    return together(crowds)


@torch.no_grad()
def check_same_functions(coarse: Mapping[str, Model], finer: Mapping[str, Model]) -> None:
    """Refuse games that differ from those with twice the steps, since they read N or the step."""

    def outputs(
        models: Mapping[str, Model], step: int, u: Mapping[str, Tensor]
    ) -> Iterator[tuple[str, Tensor]]:
        crowds = trial_crowds(models, step).items()
        for name, crowd in together({n: Crowd.trying(c, u[n]) for n, c in crowds}).items():
            model = models[name]
            for call, _ in calls_at(model, crowd.particles, u[name], crowd):
                if call.name != "relaxed":
                    t = call.t if call.t is None else model.times[step]
                    yield call.name, like(call.x, model.calls(call.name, t, *call[3:]))

    model = next(iter(coarse.values()))
    steps = model.steps
    size = "dt" if model.stationary else "N"
    for step in telling_steps(model, *range(0, steps, -(-steps // _COMPARED_STEPS) | 1), steps - 1):
        # Bounds may depend on the step, as a borrowing limit does, so both games must allow these.
        u = {name: crowd.actions for name, crowd in trial_crowds(coarse, step).items()}
        for name, crowd in trial_crowds(finer, 2 * step).items():
            u[name] = finer[name].actions_at(crowd.particles, crowd).clamp(u[name])
        pairs = zip(outputs(coarse, step, u), outputs(finer, 2 * step, u), strict=True)
        for (name, first), (_, second) in pairs:
            if not torch.allclose(first, second, equal_nan=True):
                raise GameError(f"its {name} depends on {size}, or on crowd.step")


@torch.no_grad()
def check_played(model: Model, policy: Policy, field: MeanField) -> None:
    """Name a function that is not finite for some of the crowd. Training can miss a rare state."""
    noise = normal(stream(0, "played"), model.noise_width())
    with model.calls.strictly():
        for t, crowd in zip(model.times, field.crowds, strict=False):
            x = _outline(crowd)
            law = policy.law_at(crowd.step, x, crowd)
            model.dynamics.motion(t, x, law, crowd, noise.to(x))
            if model.action_space.choices:  # that has tried only one of them
                blame(model, x, law, crowd)
            model.dynamics.check_events(t, x, law, crowd)
        model.calls.terminal_reward(field[-1].particles, field[-1])


def blame(model: Model, x: Tensor, law: Law, crowd: Crowd) -> None:
    """Name a function that is not finite at the states `x`, for actions ever further from `law`."""
    t = model.times[crowd.step]
    mean, variance = free_law(law)
    if model.action_space.choices:
        with model.calls.strictly():
            u = model.dynamics.nodes(model.dynamics.uniform(t, x, crowd))[0]
            model.dynamics.pure(t, x.expand(len(u), *x.shape), u, crowd)
        return
    axes = torch.eye(mean.shape[-1]).to(x)[:, None, None]
    with model.calls.strictly():
        for reach in (0, 0.5, 1, 2, 4, 8, 16, 256):
            v = mean + reach * variance.sqrt() * torch.cat([axes, -axes])
            states = x.expand(len(v), *x.shape)
            u = model.actions_at(x, crowd).action(v)
            model.dynamics.integrands(t, states, u, crowd, model.common_dim > 0)


def _batch(game: Game) -> tuple[int, int, int]:
    """Choose axes unlike each other and the game's sizes, so that no broadcast fits by chance."""
    taken = {game.state_dim, game.action_dim, game.initial_dim, game.common_dim, game.noise_dim}
    rows, scenarios, paths = [n for n in (3, 5, 7, 11, 13, 17, 19, 23) if n not in taken][:3]
    return rows, scenarios if game.common_dim else 1, paths


def _free_actions(model: Model, generator: torch.Generator, batch: tuple[int, ...]) -> Tensor:
    return normal(generator, *batch, model.action_dim).to(model.device)


def _trial_crowd(model: Model, step: int, count: int) -> Crowd:
    """Draw some initial states with random actions, and check `initial` on the way."""
    game = model.game
    generator = stream(0, "crowd")
    batch = _batch(model.game)
    z = normal(generator, *batch, game.initial_dim).to(model.device)
    if not model.is_initial_checked:
        _check(model, Call(game, "initial", None, z, None, None), [(game.state_dim,)])
        model.is_initial_checked = True
    z = normal(generator, 1, batch[1], count, game.initial_dim).to(z)
    u = _free_actions(model, generator, (batch[1], count))
    u = u if model.calls.varying_bounds else model.action_space.action(u)
    return Crowd.trying(States.within(model.state_space, model.start(z)[0], step), u)


def _outline(crowd: Crowd) -> Tensor:
    """Select some of the particles, with the outermost in each coordinate."""
    x = crowd.particles
    ends = torch.cat([x.argmin(1), x.argmax(1)], 1)[..., None].expand(-1, -1, x.shape[-1])
    return torch.cat([x[:, : max(2, _PLAYED // len(x))], x.gather(1, ends)], 1)


def _narrow(u: Tensor) -> Gaussian:
    """Return a law narrow enough for quadrature to be accurate on any smooth function."""
    return Gaussian(u, u.new_full((1, 1, 1, u.shape[-1]), 0.01))


def calls_at(model: Model, x: Tensor, u: Tensor, crowd: Crowd) -> list[tuple[Call, Shapes]]:
    """List the calls that the step of `crowd` makes, with the shapes that they must return."""
    game = model.game
    shapes = model.calls.shapes
    if crowd.step == model.steps:
        return [(Call(game, "terminal_reward", None, x, None, crowd), [()])]
    t = model.times[crowd.step]
    names = ("drift", "diffusion", "running_reward")
    used = [*(name for name in names if defines(game, name)), *model.events.names]
    calls = [Call(game, name, t, x, u, crowd) for name in used]
    if game.common_dim:
        calls.append(
            Call(game, "common_diffusion", t, x, u if model.dynamics.controlled else None, crowd)
        )
    for name in ("exits", "exit_reward"):
        if defines(game, name):
            calls.append(Call(game, name, t + model.delta, x, None, crowd))
    shaped = [(call, [shapes[call.name]]) for call in calls]
    if model.dynamics.closed_form:
        shaped.append((Call(game, "relaxed", t, x, _narrow(u), crowd), [shapes[n] for n in names]))
    return shaped


def fault_in(game: Game, name: str, what: str) -> GameError:
    """Return the error that says `what` is wrong with the game's function `name`."""
    return GameError(f"{title_of(game, name)} {what}")


def _parts(value: Any, x: Tensor) -> list[Tensor]:
    parts = value if isinstance(value, tuple | list) else [value]
    kinds = [torch.bool if isinstance(part, bool) else x.dtype for part in parts]
    pairs = zip(parts, kinds, strict=True)
    return [part if isinstance(part, Tensor) else x.new_tensor(part, dtype=k) for part, k in pairs]


def _changed(call: Call, change: Callable[[Tensor], Tensor]) -> Call:
    """Apply `change` to the states and the actions of `call`."""
    action = call.action
    if isinstance(action, Gaussian):
        action = Gaussian(change(action.mean), action.variance)
    elif action is not None:
        action = change(action)
    return call._replace(x=change(call.x), action=action)


def _check(model: Model, call: Call, shapes: Shapes) -> None:
    def values(call: Call) -> list[Tensor]:
        # An exit's reward need be defined only where agents leave.
        strictness = nullcontext() if call.name == "exit_reward" else model.calls.strictly()
        with _before_training(), strictness:
            return _parts(model.calls(*call.copy()[1:]), call.x)

    # The last agent alone, with one more batch axis, must get what it got in company.
    def last(batch: Tensor) -> Tensor:
        return batch[None, -1:, :, -1:]

    x = call.x
    outputs = values(call)
    generators = _generator_states(call.x.device)
    for value, trailing in zip(outputs, shapes, strict=True):
        trailing = filled(trailing, value, x)
        wanted = (*x.shape[:-1], *trailing)
        # Leaving may depend on the crowd alone.
        constants = [(), (x.shape[-3], 1) if call.name.startswith("exit") else trailing]
        if value.shape != wanted and (
            call.name in ("initial", "entrants") or value.shape not in constants
        ):
            raise shape_fault(call, value, wanted)
        if call.name == "diffusion" and len(trailing) > 1 < min(trailing) and not value.ndim:
            raise call.fault(
                "returned a number", f"with noise_dim it is a matrix, {list(trailing)}"
            )
        if call.name in _MOVING and (finite := model.state_space.finite):
            _check_still(call, value.movedim(-len(trailing), 0) if value.ndim else value, finite)
        if call.name == "exits":
            if value.dtype != torch.bool:
                what = f"returned {value.dtype}" if value.ndim else "returned a number"
                raise call.fault(what, "return True or False, as x > 1 does; a rate is no exit")
        elif value.shape == wanted and value.dtype != x.dtype and not model.calls.widens:
            raise call.fault(f"returned {value.dtype}", f"keep the dtype of its input, {x.dtype}")
    for value, alone in zip(outputs, values(_changed(call, last)), strict=True):
        together = last(value) if value.ndim >= x.ndim - 1 else value
        if alone.shape != together.shape or not torch.allclose(alone, together, equal_nan=True):
            raise fault_in(call.game, call.name, _BATCHED)
    values(call)  # a function that seeds its own draws leaves the generators as it did before
    if generators != _generator_states(x.device):
        raise fault_in(call.game, call.name, _RANDOM)


def _check_bounds(model: Model, x: Tensor, crowd: Crowd) -> None:
    with _before_training(), model.calls.strictly():
        ends = model.actions_at(x, crowd).ends(x)
        alone = model.actions_at(x[None, -1:, :, -1:].clone(), crowd).ends(x)
    for whole, last in zip(ends, alone, strict=True):
        if not torch.allclose(whole[-1:, :, -1:], last):
            raise fault_in(model.game, "action_bounds", _BATCHED)


@contextmanager
def _before_training() -> Iterator[None]:
    """Report a value that is not finite as the game's fault, since nothing has diverged yet."""
    try:
        yield
    except NotFiniteError as error:
        raise GameError(str(error)) from None


def _check_timeless(model: Model, x: Tensor, u: Tensor, crowd: Crowd) -> None:
    """Refuse a game without an end whose functions read the time."""

    def outputs(t: Tensor) -> Iterator[tuple[str, Tensor]]:
        if model.calls.varying_bounds:
            yield "action_bounds", torch.stack(model.calls.admitted(t, x, crowd).space.ends(x))
        if model.price_box:
            yield "excess_demand", model.calls.excess_demand(t, crowd)
        for call, _ in calls_at(model, x, u, crowd):
            if call.name != "relaxed":
                yield call.name, like(x, model.calls(call.name, t, *call[3:]))

    first = list(outputs(model.times[0]))
    for time in _LATER:
        for (name, before), (_, after) in zip(first, outputs(x.new_tensor(time)), strict=True):
            if not torch.allclose(before, after, 1e-12, 0, equal_nan=True):
                remedy = "a game with T = inf is the same at all times, so give it a finite T"
                raise fault_in(model.game, name, f"depends on t; {remedy}")


def _check_still(call: Call, value: Tensor, finite: list[int]) -> None:
    """Refuse a `value` [d, ...] that moves a `finite` coordinate. A number is for the real ones."""
    meant = value[finite] if value.ndim else value * (len(finite) == call.x.shape[-1])
    if meant.any():
        remedy = "return 0 for it, and change it by switching, or by jump_rates and jump_sizes"
        raise call.fault("moves a Finite coordinate", remedy)


def _generator_states(device: torch.device) -> list[object]:
    """Return the states of the global generators, which show a draw however rarely it matters."""
    states = [torch.get_rng_state()]
    states += [torch.cuda.get_rng_state(device)] if device.type == "cuda" else []
    parts = [*(state.numpy() for state in states), *np.random.get_state()]
    return [*(np.asarray(part).tobytes() for part in parts), random.getstate()]


def _check_repeatable(model: Model, call: Call) -> None:
    """Ask many agents twice, which shows a rare draw from a generator of the game's own."""
    many = _changed(call, lambda part: part.repeat(1, 1, 1 + _REPEATED // part.numel(), 1))
    first, second = (like(call.x, model.calls(*many[1:])) for _ in range(2))
    if not torch.equal(first, second):
        raise fault_in(call.game, call.name, _RANDOM)


@torch.enable_grad()
def _check_differentiable(call: Call) -> None:
    remedy = "use policy=auto or optimizer=zeroth_order"
    try:
        taped = _changed(call, lambda part: part.clone().requires_grad_().clone()).evaluate()
    except Exception as error:
        what = f"failed under autograd, with {summary(error)}; {remedy}"
        raise fault_in(call.game, call.name, what) from error
    flipped = _changed(call, lambda part: part.flip(0)).evaluate()
    for value, other in zip(_parts(taped, call.x), _parts(flipped, call.x), strict=True):
        if not value.requires_grad and not torch.equal(value, other):
            raise fault_in(call.game, call.name, f"is not differentiable by autograd; {remedy}")


def _check_closed_form(model: Model, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> None:
    closed_form = model.calls.relaxed(t, x, _narrow(u), crowd)
    integrated = model.dynamics.integrate(t, x, _narrow(u), crowd)
    parts = zip(integrated._fields, closed_form, integrated[:3], strict=False)
    for part, stated, computed in parts:
        first = like(x, stated)
        second = like(x, computed)
        gap = (first.abs() - second.abs() if part == "diffusion" else first - second).abs()
        # The median forgives the few actions that sit on a kink, where quadrature is inexact.
        if gap.median() > 1e-5 * second.abs().median() + 1e-12:
            raise fault_in(
                model.game,
                "relaxed",
                f"gives a {part} that differs from quadrature by {gap.median():.2g}; mend it, "
                "or delete it to use quadrature",
            )


def _check_unused_common_noise(game: Game) -> None:
    owners = [owner for owner in (game, *type(game).__mro__) if owner is not Game]
    if not any("common_dim" in vars(owner) for owner in owners):
        raise fault_in(game, "common_diffusion", "is defined but never used; set common_dim = 1")
