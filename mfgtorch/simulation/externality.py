"""What one agent's state and action do to the payoffs of all the others.

A planner's optimum is an equilibrium of the game in which each agent is also paid that: the
derivative of the others' mean score r + p·b + q·σ² by the population's law, at its own (x, u).
Autograd finds the derivative by each member of the crowd that the game reads.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgtorch.errors import GameError, SettingError
from mfgtorch.population import Crowd
from mfgtorch.population.circle import average, resultant, shortest
from mfgtorch.simulation.noise import sobol, stream

Payoff = Callable[[Crowd], Tensor]  # the others' mean score [C], were the crowd this one
# Gives a function of the state and the action from its gradients; see `values.potential`.
Integrator = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Callable[[Tensor], Tensor]]
STATES = ("mean", "variance", "alive", "particles")
ACTIONS = ("action_mean", "action_variance", "actions")
_GHOSTS = 64  # one in so many particles
_NUDGE = 0.02  # of a member's own scale


class Toll(NamedTuple):
    """`level` + `slope`·u + `curve`·u², at each of some states."""

    level: Tensor  # [C, n]
    slope: Tensor  # [C, n, k]
    curve: Tensor  # [C, n, k]

    def on(self, u: Tensor) -> Tensor:
        return self.level + (u * (self.slope + self.curve * u)).sum(-1)


@dataclass(frozen=True)
class _Taped(Crowd):
    """Its density is that of `source`, times `gain`. Each reading adds a leaf to the `tape`."""

    source: Crowd = field(kw_only=True, repr=False)
    gain: float = field(default=1.0, kw_only=True)
    tape: list[tuple[Tensor, float | None, Tensor]] = field(default_factory=list, kw_only=True)

    @staticmethod
    def like(crowd: Crowd, **changes: Any) -> "_Taped":
        own = {f.name: getattr(crowd, f.name) for f in fields(Crowd) if f.init}
        return _Taped(**own | changes, source=crowd)

    def density(self, x: Tensor, bandwidth: float | None = None) -> Tensor:
        once = x[:1] if x.ndim > 3 and not x.stride(0) else x
        found = self.gain * self.source.density(once, bandwidth)
        if torch.is_grad_enabled():
            self.tape.append((once.detach(), bandwidth, torch.zeros_like(found).requires_grad_()))
            found = found + self.tape[-1][2]
        return found.expand(*x.shape[: x.ndim - once.ndim + 1], *found.shape[1:]).contiguous()


class _Reading(NamedTuple):
    points: Tensor  # [C, m, d]
    bandwidth: float | None
    slopes: Tensor  # [C, m, 1]


@torch.enable_grad()
def _slopes(
    payoff: Payoff, crowd: Crowd, names: tuple[str, ...], **given: Tensor
) -> tuple[dict[str, Tensor], list[_Reading]]:
    """The derivatives by those of the members `names` that are read, and by the density."""
    leaves = {n: given.get(n, getattr(crowd, n)).detach().requires_grad_() for n in names}
    taped = _Taped.like(crowd, **{name: leaf.clone() for name, leaf in leaves.items()})
    try:
        total = payoff(taped).sum()
    except GameError as error:
        raise _refusal(f"that fails here: {str(error).partition('. Solvers')[0]}") from error
    if not total.requires_grad:
        return {}, []
    found = torch.autograd.grad(
        total, [*leaves.values(), *(leaf for *_, leaf in taped.tape)], allow_unused=True
    )
    members = {n: slope for n, slope in zip(names, found, strict=False) if slope is not None}
    readings = []
    for (x, bandwidth, _), slope in zip(taped.tape, found[len(names) :], strict=True):
        if slope is not None:
            both = torch.cat([x.expand(*slope.shape, -1), slope[..., None]], -1)
            both = both[(None,) * (4 - both.ndim)].movedim(-3, 0).flatten(1, -2)
            readings.append(_Reading(both[..., :-1], bandwidth, both[..., -1:]))
    if not all(s.isfinite().all() for s in (*members.values(), *(r.slopes for r in readings))):
        raise _refusal("that derivative is not finite; clamp the argument of any root or logarithm")
    return members, readings


def toll_of(
    payoff: Payoff, crowd: Crowd, x: Tensor, integrator: Integrator, acting: bool = True
) -> Toll:
    """At the states `x`, [C, n, d]. Its mean over the crowd is the effect of `alive` alone."""
    slopes, readings = _slopes(payoff, crowd, STATES + ACTIONS * acting)
    zero = x.new_zeros(*x.shape[:-1], crowd.action_mean.shape[-1])
    by = {name: slopes.get(name, 0 * getattr(crowd, name)) for name in (*STATES[:3], *ACTIONS[:2])}
    shift, widening = _influences(crowd, x)
    level = (by["mean"] * shift + by["variance"] * widening).sum(-1)
    level = level + (by["alive"] * crowd.alive)[..., 0]
    mean, curve = crowd.action_mean, by["action_variance"]
    level = level + (
        curve * (mean.square() - crowd.action_variance) - by["action_mean"] * mean
    ).sum(-1)
    slope = zero + by["action_mean"] - 2 * curve * mean
    for points, bandwidth, weights in readings:
        kernels = crowd.smoothed(points, weights, bandwidth)
        level = (
            level + kernels(x) - (weights[..., 0] * crowd.density(points, bandwidth)).sum(-1, True)
        )
    if slopes.keys() & {"particles", "actions"}:
        found = _through_particles(payoff, crowd, slopes, integrator)(x)
        level, slope = level + found[..., 0], slope + found[..., 1:]
    return Toll(level, slope, zero + curve)


def _influences(crowd: Crowd, x: Tensor) -> tuple[Tensor, Tensor]:
    """How the crowd's mean and variance change with a little more mass at `x`."""
    gap, period = shortest(x - crowd.mean, crowd.period), crowd.period
    if period is None:
        return gap, gap.square() - crowd.variance
    unit, length = period / (2 * math.pi), torch.hypot(*resultant(crowd.particles, period))
    shift = unit * (gap / unit).sin() / length.clamp_min(1e-9)
    lean = average(shortest(crowd.particles - crowd.mean, period))
    return shift, gap.square() - crowd.variance - 2 * lean * shift


def _through_particles(
    payoff: Payoff, crowd: Crowd, slopes: dict[str, Tensor], integrator: Integrator
) -> Callable[[Tensor], Tensor]:
    """The level and the slope [C, n, 1 + k] that `particles` and `actions` add.

    Autograd gives only their gradients where particles stand. A second pass with a few ghosts
    gives them in the gaps too, so that separate groups get the right levels.
    """
    x, u = crowd.particles, crowd.actions
    count = max(2, x.shape[1] // _GHOSTS)
    spots = torch.special.ndtr(sobol(stream(0, "ghosts"), x.shape[-1], count).T).to(x)
    more = {
        "particles": torch.cat([x, torch.lerp(*x.aminmax(dim=1, keepdim=True), spots)], 1),
        "actions": torch.cat([u, crowd.action_mean.expand(-1, count, -1)], 1),
    }
    haunted = _slopes(payoff, crowd, tuple(more), **more)[0]

    def gradients(name: str) -> Tensor:
        own, ghosts = slopes.get(name), haunted.get(name)
        if own is None or ghosts is None:
            return torch.zeros_like(more[name])
        return torch.cat([own * x.shape[1], ghosts[:, -count:] * (x.shape[1] + count)], 1)

    weights = torch.cat([torch.ones_like(x[0, :, 0]), x.new_full((count,), 1e-3)])
    found = integrator(
        more["particles"], more["actions"], gradients("particles"), gradients("actions"), weights
    )
    own = found(x)
    centre = (own[..., :1] + (own[..., 1:] * u).sum(-1, keepdim=True)).mean(1, keepdim=True)
    return lambda at: found(at) - torch.nn.functional.pad(centre, (0, u.shape[-1]))


@torch.no_grad()
def check_smooth(payoff: Payoff, crowd: Crowd) -> None:
    """Refuse a game whose reading of the crowd autograd misses, by comparing with differences."""
    slopes, readings = _slopes(payoff, crowd, STATES + ACTIONS)
    sd, spread = crowd.variance.sqrt(), crowd.action_variance.sqrt() + crowd.action_mean.abs()
    scales = {
        "mean": sd,
        "particles": sd + 0.37 * shortest(crowd.particles - crowd.mean, crowd.period),
        "action_mean": spread,
        "actions": spread + 0.37 * (crowd.actions - crowd.action_mean),
    }
    here = payoff(_Taped.like(crowd))
    for name in (*STATES, *ACTIONS, "density"):
        if name == "density":
            nudged = [_Taped.like(crowd, gain=1 + side * _NUDGE) for side in (1, -1)]
            terms = [_NUDGE * r.slopes[..., 0] * crowd.density(*r[:2]) for r in readings]
        else:
            own = getattr(crowd, name)
            nudge = (
                _NUDGE * scales.get(name, own) * (1 + 0.31 * torch.arange(own.shape[-1]).to(own))
            )
            nudged = [_Taped.like(crowd, **{name: own + side * nudge}) for side in (1, -1)]
            terms = [nudge * slopes[name]] if name in slopes else []
        up, down = (payoff(other) - here for other in nudged)
        said = sum((term.flatten(1).sum(1) for term in terms), torch.zeros_like(here))
        size = sum((term.flatten(1).abs().sum(1) for term in terms), (up - down).abs() / 2)
        slack = 0.25 * size + (up + down).abs() + 1e-9 * here.abs()
        if ((up - down) / 2 - said).abs().sum() > slack.sum():
            raise _refusal(
                f"autograd misses how the payoff depends on crowd.{name}; read it with torch "
                "functions, and smooth any comparison with it, as by a sigmoid"
            )


def replaced_actions(crowd: Crowd, source: Crowd) -> Crowd:
    """`crowd` with the actions of `source`, as the last crowd has those of the one before."""
    return _Taped.like(crowd, **{name: getattr(source, name) for name in ACTIONS})


def _refusal(cause: str) -> SettingError:
    return SettingError("goal", "planner", f"it differentiates the game by the crowd, but {cause}")
