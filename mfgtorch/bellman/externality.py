"""What one agent's state and action do to the payoffs of all the others.

A planner's optimum is an equilibrium of the game in which each agent is also paid that: the
derivative of the others' mean Hamiltonian by the population's law, at its own (x, u).
Autograd finds the derivative by each member of the crowd that the game reads.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from mfgtorch.approximation import potential
from mfgtorch.bellman.hamiltonian import RewardTerm
from mfgtorch.bellman.tape import READINGS, Reading, TapedCrowd
from mfgtorch.errors import GameError, SettingError
from mfgtorch.model import Model
from mfgtorch.population import Crowd, PairFunction
from mfgtorch.randomness import sobol, stream
from mfgtorch.spaces import StateSpace

SocialPayoff = Callable[[Crowd], Tensor]  # their mean Hamiltonian [C], were the crowd this one
STATES = ("mean", "variance", "alive", "particles")
ACTIONS = ("action_mean", "action_variance", "actions")
_FILLERS = 64  # one point fills the gaps between so many particles
_NUDGE = 0.02  # of a member's own scale
_CHECKED_STEPS = 4  # in which autograd is compared with differences


@dataclass(frozen=True)
class Externality(RewardTerm):
    """The reward `level` + `slope`·u + `curve`·u² that a planner adds, at each of some states.

    It also adds the `effects` through `crowd.action_average`, which are functions of (x, u).
    """

    level: Tensor  # [C, n]
    slope: Tensor  # [C, n, k]
    curve: Tensor  # [C, n, k]
    effects: tuple[PairFunction, ...] = ()

    def __call__(self, x: Tensor, v: Tensor, u: Tensor) -> Tensor:
        reward = self.level + (u * (self.slope + self.curve * u)).sum(-1)
        return sum((effect(x, u) for effect in self.effects), reward)

    def among(self, part: slice | Tensor) -> "Externality":
        return Externality(
            self.level[:, part], self.slope[:, part], self.curve[:, part], self.effects
        )


@torch.enable_grad()
def _slopes(
    payoff: SocialPayoff, crowd: Crowd, names: tuple[str, ...], **values: Tensor
) -> tuple[dict[str, Tensor], list[tuple[Reading, Tensor]]]:
    """Differentiate `payoff` by those of the members `names` that it reads, and by its readings."""
    leaves = {n: values.get(n, getattr(crowd, n)).detach().requires_grad_() for n in names}
    taped = TapedCrowd.like(crowd, **{name: leaf.clone() for name, leaf in leaves.items()})
    try:
        total = payoff(taped).sum()
    except GameError as error:
        raise differentiation_failure(error) from error
    if not total.requires_grad:
        return {}, []
    gradients = torch.autograd.grad(
        total, [*leaves.values(), *(reading.leaf for reading in taped.tape)], allow_unused=True
    )
    members = {n: slope for n, slope in zip(names, gradients, strict=False) if slope is not None}
    uses = zip(taped.tape, gradients[len(names) :], strict=True)
    readings = [(reading, slope) for reading, slope in uses if slope is not None]
    if not all(s.isfinite().all() for s in (*members.values(), *(s for _, s in readings))):
        raise planner_refusal(
            "that derivative is not finite; clamp the argument of any root or logarithm"
        )
    return members, readings


def externality_of(
    payoff: SocialPayoff, crowd: Crowd, y: Tensor, model: Model, check: bool
) -> Externality:
    """Find the externality at the points `y` [C, n, d] of the chart of `model`.

    Its mean over the crowd is the effect of `alive` alone. With `check`, the derivatives of a few
    steps are compared with differences.
    """
    steps = model.steps
    space = model.state_space
    x = space.state(y)
    left = steps - crowd.step
    if check and (left < 2 or not left % math.ceil(steps / _CHECKED_STEPS)):
        _check_smooth(payoff, crowd)
    slopes, uses = _slopes(payoff, crowd, STATES + ACTIONS * (left > 0))
    if model.action_space.periods and slopes.keys() & set(ACTIONS):
        raise planner_refusal("a mean on a Circle jumps; read the actions by crowd.action_average")
    zero = x.new_zeros(*x.shape[:-1], crowd.action_mean.shape[-1])
    by = {name: slopes.get(name, 0 * getattr(crowd, name)) for name in (*STATES[:3], *ACTIONS[:2])}
    shift, square = crowd.space.influence(x, crowd.particles, crowd.mean)
    level = (by["mean"] * shift + by["variance"] * (square - crowd.variance)).sum(-1)
    level = level + (by["alive"] * crowd.alive)[..., 0]
    mean = crowd.action_mean
    curve = by["action_variance"]
    constant = curve * (mean.square() - crowd.action_variance) - by["action_mean"] * mean
    level = level + constant.sum(-1)
    slope = zero + by["action_mean"] - 2 * curve * mean
    effects = []
    for reading, weights in uses:
        level = level - _by_scenario(weights * reading.value)[:, None]
        if reading.method == "action_average":
            effects.append(partial(_in_chart, space, reading.influence(weights)))
        else:
            level = level + reading.influence(weights)(x)
    if slopes.keys() & {"particles", "actions"}:
        effect = _through_particles(payoff, crowd, slopes)(x)
        level = level + effect[..., 0]
        slope = slope + effect[..., 1:]
    return Externality(level, slope, zero + curve, tuple(effects))


def _in_chart(space: StateSpace, effect: PairFunction, y: Tensor, u: Tensor) -> Tensor:
    return effect(space.state(y).expand(*u.shape[:-1], -1), u)


def _by_scenario(terms: Tensor) -> Tensor:
    """Sum `terms` [..., C, m, j] to [C]."""
    return terms[(None,) * (3 - terms.ndim)].movedim(-3, 0).flatten(1).sum(1)


def _through_particles(
    payoff: SocialPayoff, crowd: Crowd, slopes: dict[str, Tensor]
) -> Callable[[Tensor], Tensor]:
    """Fit the level and the slope [C, n, 1 + k] that `particles` and `actions` add.

    Autograd gives only their gradients where particles stand. A second pass with a few filler
    points gives them in the gaps too, so that separate groups get the right levels.
    """
    x = crowd.particles
    u = crowd.actions
    count = max(2, x.shape[1] // _FILLERS)
    spots = torch.special.ndtr(sobol(stream(0, "ghosts"), x.shape[-1], count).T).to(x)
    more = {
        "particles": torch.cat([x, torch.lerp(*x.aminmax(dim=1, keepdim=True), spots)], 1),
        "actions": torch.cat([u, crowd.action_mean.expand(-1, count, -1)], 1),
    }
    filled = _slopes(payoff, crowd, tuple(more), **more)[0]

    def gradients(name: str) -> Tensor:
        real = slopes.get(name)
        fillers = filled.get(name)
        if real is None or fillers is None:
            return torch.zeros_like(more[name])
        return torch.cat([real * x.shape[1], fillers[:, -count:] * (x.shape[1] + count)], 1)

    weights = torch.cat([torch.ones_like(x[0, :, 0]), x.new_full((count,), 1e-3)])
    by_x, by_u = map(gradients, more)
    fitted = potential(crowd.space, more["particles"], more["actions"], by_x, by_u, weights)
    real = fitted(x)
    centre = (real[..., :1] + (real[..., 1:] * u).sum(-1, keepdim=True)).mean(1, keepdim=True)
    return lambda at: fitted(at) - torch.nn.functional.pad(centre, (0, u.shape[-1]))


@torch.no_grad()
def _check_smooth(payoff: SocialPayoff, crowd: Crowd) -> None:
    """Refuse a game whose reading of the crowd autograd misses, by comparing with differences."""
    slopes, uses = _slopes(payoff, crowd, STATES + ACTIONS)
    sd = crowd.variance.sqrt()
    spread = crowd.action_variance.sqrt() + crowd.action_mean.abs()
    scales = {
        "mean": sd,
        "particles": sd + 0.37 * crowd.space.difference(crowd.particles - crowd.mean),
        "action_mean": spread,
        "actions": spread + 0.37 * (crowd.actions - crowd.action_mean),
    }
    here = payoff(TapedCrowd.like(crowd))
    for name in (*STATES, *ACTIONS, *READINGS):
        if name in READINGS:
            nudged = [TapedCrowd.like(crowd, gains={name: 1 + side * _NUDGE}) for side in (1, -1)]
            terms = [_NUDGE * slope * each.value for each, slope in uses if each.method == name]
        else:
            member = getattr(crowd, name)
            uneven = 1 + 0.31 * torch.arange(member.shape[-1]).to(member)
            nudge = _NUDGE * scales.get(name, member) * uneven
            nudged = [TapedCrowd.like(crowd, **{name: member + side * nudge}) for side in (1, -1)]
            terms = [nudge * slopes[name]] if name in slopes else []
        up, down = (payoff(other) - here for other in nudged)
        said = sum((_by_scenario(term) for term in terms), torch.zeros_like(here))
        size = sum((_by_scenario(term.abs()) for term in terms), (up - down).abs() / 2)
        slack = 0.25 * size + (up + down).abs() + 1e-9 * here.abs()
        if ((up - down) / 2 - said).abs().sum() > slack.sum():
            raise planner_refusal(
                f"autograd misses how the payoff depends on crowd.{name}; read it with torch "
                "functions, and smooth any comparison with it, as by a sigmoid"
            )


def replaced_actions(crowd: Crowd, source: Crowd) -> Crowd:
    """Give `crowd` the actions of `source`, as the last crowd has those before it."""
    return TapedCrowd.like(
        crowd, actors=source, **{name: getattr(source, name) for name in ACTIONS}
    )


def planner_refusal(cause: str) -> SettingError:
    """Return the error for a game that a planner cannot differentiate."""
    return SettingError("goal", "planner", f"it differentiates the game by the crowd, but {cause}")


def differentiation_failure(error: GameError) -> SettingError:
    """Return that error for a game whose function has raised `error` under autograd."""
    return planner_refusal(f"that fails here: {str(error).partition('. Solvers')[0]}")


def slope_by_price(payoff: SocialPayoff, crowd: Crowd) -> Tensor:
    """Differentiate `payoff` by the crowd's prices, [p]."""
    assert crowd.price is not None
    return _slopes(payoff, crowd, ("price",))[0].get("price", 0 * crowd.price).flatten()
