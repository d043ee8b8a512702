"""What a game does, and what a policy class does, as a few numbers: outputs on fixed probes.

Checkpoints hold these numbers, so the probes must never change. They use no random generator, and
a crowd with a density of its own.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgtorch.games.base import Game, Problem
from mfgtorch.policies import Policy
from mfgtorch.population import Crowd
from mfgtorch.simulation.faults import Call

Sketch = dict[str, Any]
_GROUPS, _EACH, _MEMBERS = 8, 32, 24  # of probes at one distance, and of the crowd
_SHIFTS = (0.0, 1.0, -1.0, 8.0, -8.0)  # of the crowds, in the first states' spreads
_SIZES = ("T", "N", "state_dim", "action_dim", "period", "initial_belief")
_GAME_SIZES = ("common_dim", "initial_dim", "quadrature_nodes")
_ROUNDING = 1e-6  # it forgives constants that were computed in float32


@dataclass(frozen=True)
class _Probed(Crowd):
    def density(self, x: Tensor, bandwidth: float | None = None) -> Tensor:
        scale = (self.variance + 1e-12).sqrt() * (1 + math.tanh(bandwidth or 0.0))
        return (1 / (scale * (1 + ((x - self.mean) / scale).square()))).mean(-1)


def sizes_of(game: Problem) -> dict[str, float | None]:
    """The attributes that define a game, beside its functions."""
    values = {name: getattr(game, name) for name in _SIZES + _GAME_SIZES * isinstance(game, Game)}
    return {name: None if value is None else float(value) for name, value in values.items()}


def sketches_of(game: Game, device: torch.device) -> dict[str, Sketch]:
    """One for each function."""
    return {name: _sketch(values) for name, values in _outputs(game, device)}


def changed_function(game: Game, device: torch.device, saved: dict[str, Sketch]) -> str | None:
    """The first function that does not do what `saved` records. It may be defined more widely."""
    for name, values in _outputs(game, device):
        sums = np.array(_sketch(values, saved[name])["sums"])
        if not np.abs(sums - saved[name]["sums"]).max() <= _ROUNDING:
            return name
    return None


@torch.no_grad()
def conduct_of(policy: Policy) -> list[float]:
    """The laws that fixed parameters give at fixed states."""
    layout, like = policy.layout, policy.vector()
    centre, spread = like.new_tensor(layout.centre), like.new_tensor(layout.spread)
    reach = torch.logspace(-1, 3, 12, dtype=like.dtype).to(like)[:, None]
    x = centre + spread * reach * _normal(12, layout.state_dim, 1).to(like)
    members = centre + spread * _normal(_MEMBERS, layout.state_dim, 2).to(like)
    x = x if layout.period is None else x % layout.period
    plan, found = policy.plan(0.3 * _normal(1, len(like), 3).to(like)), []
    for step in sorted({0, layout.steps // 2, layout.steps - 1}):
        crowd = _crowd(members, members, layout.period, step)
        law = policy.act(plan.at(step), x[None, None], crowd)
        found += [part.expand_as(law.mean)[0, 0].asinh().mean(-1) for part in law]
    return torch.cat(found).nan_to_num(0, 0, 0).tolist()


def same_conduct(policy: Policy, saved: list[float]) -> bool:
    """Whether `policy` is of the class, with the options, whose `conduct_of` was `saved`."""
    return bool(np.allclose(conduct_of(policy), saved, _ROUNDING, _ROUNDING))


def _normal(count: int, dim: int, label: int) -> Tensor:
    """Evenly spread standard normal points [count, dim], from an additive recurrence."""
    rows, columns = np.arange(1, count + 1)[:, None], np.arange(dim)
    levels = (rows * np.cbrt(2.5 + columns + 0.37 * label) + 0.61803 * (label + columns)) % 1
    return torch.special.ndtri(torch.from_numpy(levels).clamp(1e-4, 1 - 1e-4))


def _crowd(x: Tensor, u: Tensor, period: float | None, step: int) -> Crowd:
    x, u = (x if period is None else x % period)[None], u[None]
    mean, action = x.mean(1, keepdim=True), u.mean(1, keepdim=True)
    spreads = (x - mean).square().mean(1, True), 0.7 + (u - action).square().mean(1, True)
    law = (u, action, spreads[1], 1 / spreads[1], action / spreads[1], spreads[1].log())
    return _Probed(x, mean, spreads[0], period, *law, step=step)


def _outputs(game: Game, device: torch.device) -> Iterator[tuple[str, Tensor]]:
    """Each function's values [calls, probes, entries]. Later groups of probes lie further out."""
    count, dim, steps = _GROUPS * _EACH, game.state_dim, int(game.N)
    z = 1.5 * _normal(count, game.initial_dim, 0).to(device)
    first = _values(Call(game, "initial", None, z[None, None], None, None), (dim,))
    yield "initial", first[None]
    first = first.nan_to_num(0, 0, 0)
    spread = first.std(0)
    unit = torch.where(spread > 1e-9 * first.abs().amax(0), spread, 1.0)
    # The odd groups are in the game's own units, and the even ones in absolute ones.
    reaches = first.new_tensor([0, 1, 1, 4, 3, 12, 10, 50]).repeat_interleave(_EACH)[:, None]
    own = (torch.arange(count, device=device) // _EACH % 2 == 1)[:, None]
    x = first + reaches * torch.where(own, unit, 1.0) * _normal(count, dim, 1).to(device)
    x = x if game.period is None else x % game.period
    u = reaches.clamp_min(0.3) * _normal(count, game.action_dim, 2).to(device)
    crowds = [(step, step % len(_SHIFTS)) for step in range(steps)]
    crowds += [(steps - 1, kind) for kind in range(len(_SHIFTS))]

    def call(name: str, step: int, kind: int) -> Call:
        members = first[kind::8][:_MEMBERS] + _SHIFTS[kind] * unit
        crowd = _crowd(members, u[_EACH + kind :][:_MEMBERS] + _SHIFTS[kind], game.period, step)
        t = x.new_tensor(step * float(game.T) / steps) if step < steps else None
        acts = name not in ("terminal_reward", "common_diffusion")
        return Call(game, name, t, x[None, None], u[None, None] if acts else None, crowd)

    shapes = {"drift": (dim,), "diffusion": (dim,), "running_reward": ()}
    if game.common_dim:
        shapes["common_diffusion"] = (dim, game.common_dim)
    for name, shape in shapes.items():
        yield name, torch.stack([_values(call(name, *crowd), shape) for crowd in crowds])
    last = [_values(call("terminal_reward", steps, kind), ()) for kind in range(len(_SHIFTS))]
    yield "terminal_reward", torch.stack(last)


def _values(call: Call, shape: tuple[int, ...]) -> Tensor:
    """[probes, entries], with NaN for each group of probes on which the function fails."""
    x, action = call.x, call.action
    try:
        with torch.no_grad(), np.errstate(all="ignore"):
            value = torch.as_tensor(call.copy().evaluate(), dtype=x.dtype, device=x.device)
        return value.expand(*x.shape[:-1], *shape).reshape(x.shape[2], -1)
    except Exception:
        if x.shape[2] == _EACH:
            return x.new_full((_EACH, math.prod(shape)), math.nan)
    actions = action.split(_EACH, 2) if isinstance(action, Tensor) else [None] * _GROUPS
    groups = zip(x.split(_EACH, 2), actions, strict=True)
    return torch.cat([_values(call._replace(x=part, action=u), shape) for part, u in groups])


def _sketch(values: Tensor, like: Sketch | None = None) -> Sketch:
    """Two projections of each call's values, on the scale and over the probes of `like`."""
    values = values.cpu()
    calls, probes, entries = values.shape
    if like is None:
        known = values.isfinite().all(-1).numpy()
        sizes = values[:, : 3 * _EACH].abs()
        sizes = sizes[sizes.isfinite() & (sizes > 0)]
        lacking = [] if known.all() else np.packbits(~known).tolist()
        like = {"scale": float(sizes.median()) if len(sizes) else 1.0, "lacking": lacking}
    heights = (values / like["scale"]).asinh().nan_to_num(1e3, 1e3, -1e3)
    if like["lacking"]:
        bits = np.unpackbits(np.array(like["lacking"], np.uint8), count=calls * probes)
        heights[torch.from_numpy(bits.reshape(calls, probes) > 0)] = 0
    # Rounding grows with the distance, so the far groups count less.
    care = 0.5 ** (torch.arange(probes, dtype=values.dtype) // _EACH - 2).clamp_min(0)
    weights = _normal(probes * entries, 2, 4).view(probes, entries, 2) * care[:, None, None]
    sums = torch.einsum("cpe,pej->cj", heights, weights) / math.sqrt(probes * entries)
    return {**like, "sums": sums.tolist()}
