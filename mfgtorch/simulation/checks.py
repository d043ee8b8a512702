"""The one check of a game's functions, before training."""

from collections.abc import Callable

import torch
from torch import Tensor

from mfgtorch.errors import GameError, SettingError, check_count, check_number
from mfgtorch.games.base import Game, Problem
from mfgtorch.laws import Gaussian
from mfgtorch.population import Crowd, States
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.simulation.noise import normal, stream

Function = Callable[[Tensor, Tensor], object]


def check_sizes(game: Problem) -> None:
    """Refuse a game whose declared sizes make no sense."""
    try:
        check_number("T", getattr(game, "T", None), above=0)
        for key in ("N", "state_dim", "action_dim"):
            check_count(key, getattr(game, key, None))
        if game.period is not None:
            check_number("period", game.period, above=0)
        if game.initial_belief is not None:
            check_number("initial_belief", game.initial_belief)
        if isinstance(game, Game):
            check_count("common_dim", game.common_dim, least=0)
            check_count("initial_dim", game.initial_dim)
            check_count("quadrature_nodes", game.quadrature_nodes, least=2)
    except SettingError as error:
        raise error.under("model") from None


def check_functions(dynamics: Dynamics, differentiable: bool = False) -> None:
    """Call each function on a small batch, and name the first that breaks the interface."""
    game, device = dynamics.game, dynamics.points.device
    if not game.common_dim and type(game).common_diffusion is not Game.common_diffusion:
        _check_unused_common_noise(game)
    dim, generator = game.state_dim, stream(0, "check")
    # Batch axes unlike each other and unlike the game's sizes, so that no broadcast fits by luck.
    taken = {dim, game.action_dim, game.initial_dim, game.common_dim}
    rows, scenarios, paths = [n for n in (3, 5, 7, 11, 13, 17, 19) if n not in taken][:3]
    batch = (rows, scenarios if game.common_dim else 1, paths)
    z = normal(generator, *batch, game.initial_dim).to(device)
    u = normal(generator, *batch, game.action_dim).to(device)
    _check(game, "initial", lambda z, _: game.initial(z), z, u, (dim,), constant=False)
    x = dynamics.start(z)

    z = normal(generator, batch[1], 64, game.initial_dim).to(device)
    actions = normal(generator, batch[1], 64, game.action_dim).to(device)
    states = States.of(dynamics.start(z[None])[0], game.period)
    crowd = Crowd.acting(states, actions, torch.ones_like(actions))
    for t in (dynamics.times[0], dynamics.times[-1]):
        for name, function, trailing in _functions(dynamics, t, crowd):
            _check(game, name, function, x, u, trailing)
            if differentiable:
                _check_differentiable(game, name, function, x, u)
        if dynamics.closed_form:
            _check_closed_form(dynamics, t, x, u, crowd)


def _narrow(u: Tensor) -> Gaussian:
    """An action law narrow enough for quadrature to be accurate on any smooth function."""
    return Gaussian(u, u.new_full((1, 1, 1, u.shape[-1]), 0.01))


def _functions(
    dynamics: Dynamics, t: Tensor, crowd: Crowd
) -> list[tuple[str, Function, tuple[int, ...]]]:
    """Each function's name, a way to call it, and the shape of its value for one agent."""
    game, dim = dynamics.game, dynamics.game.state_dim
    found: list[tuple[str, Function, tuple[int, ...]]] = [
        ("drift", lambda x, u: game.drift(t, x, u, crowd), (dim,)),
        ("diffusion", lambda x, u: game.diffusion(t, x, u, crowd), (dim,)),
        ("running_reward", lambda x, u: game.running_reward(t, x, u, crowd), ()),
        ("terminal_reward", lambda x, u: game.terminal_reward(x, crowd), ()),
    ]
    if game.common_dim:
        shape = (dim, game.common_dim)
        found.append(("common_diffusion", lambda x, u: game.common_diffusion(t, x, crowd), shape))
    if dynamics.closed_form:
        found += [
            ("relaxed (drift)", lambda x, u: game.relaxed(t, x, _narrow(u), crowd)[0], (dim,)),
            ("relaxed (diffusion)", lambda x, u: game.relaxed(t, x, _narrow(u), crowd)[1], (dim,)),
            ("relaxed (reward)", lambda x, u: game.relaxed(t, x, _narrow(u), crowd)[2], ()),
        ]
    return found


def _fault(game: Game, name: str, what: str) -> GameError:
    return GameError(f"{type(game).__name__}.{name} {what}")


def _call(game: Game, name: str, function: Function, x: Tensor, u: Tensor) -> Tensor:
    x_given, u_given = x.clone(), u.clone()
    try:
        value = function(x_given, u_given)
    except Exception as error:
        what = f"failed on a batch of shape {list(x.shape)}: {type(error).__name__}: {error}"
        raise _fault(game, name, what) from error
    if not (torch.equal(x_given, x) and torch.equal(u_given, u)):
        raise _fault(game, name, "changed its input in place; build a new tensor instead")
    if not isinstance(value, Tensor | int | float):
        raise _fault(game, name, f"returned {type(value).__name__}; return a torch tensor")
    return torch.as_tensor(value, device=x.device)


def _check(
    game: Game,
    name: str,
    function: Function,
    x: Tensor,
    u: Tensor,
    trailing: tuple[int, ...],
    constant: bool = True,
) -> None:
    value, wanted = _call(game, name, function, x, u), (*x.shape[:-1], *trailing)
    if value.shape != wanted and not (constant and value.shape in ((), trailing)):
        raise _fault(
            game,
            name,
            f"returned shape {list(value.shape)} for a batch of shape {list(x.shape)}, which would "
            f"broadcast wrongly or not at all; return shape {list(wanted)}",
        )
    if not value.isfinite().all():
        raise _fault(game, name, "returned NaN or infinity; keep it finite for every real action")
    if value.shape == wanted and value.dtype != x.dtype:
        raise _fault(game, name, f"returned {value.dtype}; keep the dtype of its input, {x.dtype}")
    # The last agent alone, with one more batch axis, must get what it got in company.
    alone = _call(game, name, function, x[None, -1:, :, -1:], u[None, -1:, :, -1:])
    together = value[None, -1:, :, -1:] if value.shape == wanted else value
    if alone.shape != together.shape or not torch.allclose(alone, together):
        raise _fault(
            game,
            name,
            "gives an agent another value in another batch; index and reduce along the last axis "
            "only, read the population from `crowd`, and draw no random numbers",
        )


def _check_differentiable(game: Game, name: str, function: Function, x: Tensor, u: Tensor) -> None:
    with torch.enable_grad():
        value = _call(game, name, function, x.clone().requires_grad_(), u.clone().requires_grad_())
    if not value.requires_grad and not torch.equal(
        value, _call(game, name, function, x.flip(0), u.flip(0))
    ):
        remedy = "use policy=auto or optimizer=zeroth_order"
        raise _fault(game, name, f"is not differentiable by autograd; {remedy}")


def _check_closed_form(dynamics: Dynamics, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> None:
    given = dynamics.game.relaxed(t, x, _narrow(u), crowd)
    integrated = dynamics.integrate(t, x, _narrow(u), crowd)
    for part, mine, theirs in zip(integrated._fields, given, integrated, strict=True):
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
