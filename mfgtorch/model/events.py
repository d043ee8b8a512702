"""Switches and jumps: the one event that may follow an Euler step.

Both are read as a rate and a displacement in the state space's chart, so nothing else tells them
apart. A positive coordinate's jump is thus one of ln x: it multiplies the landing by 1 + size / x.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.arrays import like, unrepeated
from mfgtorch.errors import GameError
from mfgtorch.games import is_stationary
from mfgtorch.model.calls import Calls
from mfgtorch.model.faults import Call
from mfgtorch.model.traits import event_functions
from mfgtorch.population import Crowd

_ROUNDING = 1e-5  # of a probability that was computed in float32
_FEW = 8  # events, among which it does not pay to leave out those that cannot happen
_OUTSIDE = (
    "a Finite coordinate must land on one of its values, and a Positive one above 0, so give such "
    "a jump the rate 0"
)


class Events(NamedTuple):
    """The `rates` [..., E] of E events, and their `sizes`, which broadcast against [..., E, d]."""

    rates: Tensor
    sizes: Tensor

    @staticmethod
    def joined(parts: Sequence["Events"]) -> "Events":
        """List the events of all `parts` together."""
        if len(parts) == 1:
            return parts[0]
        batch = torch.broadcast_shapes(*(part.rates.shape[:-1] for part in parts))
        sizes = [part.sizes.expand(*batch, part.rates.shape[-1], -1) for part in parts]
        rates = [part.rates.expand(*batch, -1) for part in parts]
        return Events(torch.cat(rates, -1), torch.cat(sizes, -2))

    def averaged(self, weights: Tensor) -> "Events":
        """Average over Q actions on the first axis, which have the `weights` [Q, ..., 1].

        A jump whose size depends on the action becomes Q jumps.
        """
        rates = weights * self.rates
        sizes = self.sizes
        if len(sizes) == 1 or bool((sizes == sizes[:1]).all()):
            return Events(rates.sum(0), sizes[0])
        sizes = sizes.expand(*rates.shape, -1).movedim(0, -3).flatten(-3, -2)
        return Events(rates.movedim(0, -2).flatten(-2), sizes)

    def compact(self) -> "Events":
        """Leave out as many events as cannot happen at any one state."""
        if self.rates.shape[-1] <= _FEW:
            return self
        rates, kept = self.rates.topk(max(int((self.rates > 0).sum(-1).max()), 1), sorted=False)
        sizes = self.sizes.expand(*self.rates.shape, -1)
        return Events(rates, sizes.take_along_dim(kept[..., None], -2))

    def chances(self, delta: float) -> Tensor:
        """Return the probabilities in a step of length `delta`. They never add up to more than 1.

        Solvers also look at states that no agent reaches, where the rates may be too high.
        """
        chances = delta * self.rates
        return chances / chances.sum(-1, keepdim=True).clamp_min(1)

    def drawn(self, delta: float, z: Tensor) -> Tensor:
        """Return the displacement [..., d] of agents with standard normal noise `z` [..., 1]."""
        passed = self.chances(delta).cumsum(-1) <= torch.special.ndtr(z).clamp_max(1 - 1e-15)
        index = passed.sum(-1, keepdim=True)[..., None].clamp_max(passed.shape[-1] - 1)
        sizes = self.sizes.expand(*passed.shape, -1).take_along_dim(index, -2)[..., 0, :]
        return sizes.where(~passed[..., -1:], 0.0)


class EventRates:
    """Calls the game's `switching`, `jump_rates` and `jump_sizes`, in steps of length `delta`."""

    def __init__(self, calls: Calls, delta: float) -> None:
        self.calls = calls
        self.space = calls.state_space
        self.delta = delta
        self.names = event_functions(calls.game)

    def __bool__(self) -> bool:
        return bool(self.names)

    def at(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> list[Events]:
        """Return the switches and the jumps under the actions `u`, with the axes of `x`.

        A first axis that runs over actions has the length 1 wherever the game does not read them.
        An event that makes no sense gets the rate 0; `check` says so if agents meet it.
        """
        parts = []
        for _, (rates, sizes), possible in self._stated(t, x, u, crowd):
            rates = rates.clamp_min(0).nan_to_num(0, 0)
            parts.append(Events(rates if possible is None else rates * possible, sizes))
        return parts

    def mean(self, t: Tensor, x: Tensor, u: Tensor, weights: Tensor, crowd: Crowd) -> Events:
        """Average the events over the actions `u` [Q, ..., k], which have `weights` [Q, ..., 1]."""
        parts = self.at(t, x.expand(len(u), *x.shape), u, crowd)
        return Events.joined([part.averaged(weights) for part in parts])

    def check(self, t: Tensor, x: Tensor, u: Tensor, weights: Tensor, crowd: Crowd) -> None:
        """Refuse events that cannot be, for agents at `x` who play as in `mean`."""
        states = x.expand(len(u), *x.shape)
        totals = {}

        def fault(name: str, scores: Tensor, what: str, remedy: str) -> GameError:
            agent = int(scores.expand(states.shape[:-1]).argmax())
            return Call(self.calls.game, name, t, states, u, crowd).fault(what, remedy, agent)

        for name, (rates, _), possible in self._stated(t, states, u, crowd):
            weighted = (weights * rates).where(weights > 0, 0.0)
            if not weighted.isfinite().all():
                broken = (~weighted.isfinite()).any(-1).to(x)
                raise fault(name, broken, "is not finite", "keep it finite for every action")
            negative = weighted.clamp_max(0).neg().sum(-1)
            if (self.delta * negative.sum(0) > _ROUNDING).any():
                least = rates.expand_as(weighted).flatten(0, -2)[negative.argmax()].min()
                remedy = "a rate cannot be negative, so clamp it at 0, or bound the action"
                raise fault(name, negative, f"returned the rate {float(least):.4g}", remedy)
            if possible is not None:
                lost = (weighted * ~possible).sum(-1)
                if (self.delta * lost.sum(0) > _ROUNDING).any():
                    raise fault("jump_sizes", lost, "leads out of state_space", _OUTSIDE)
            totals[name] = weighted.sum((0, -1))
        total = sum(totals.values(), torch.zeros_like(x[..., 0]))
        if (most := float(total.max())) * self.delta > 1 + _ROUNDING:
            game = self.calls.game
            what = f"gives rates that add up to {most:.4g}"
            if is_stationary(game):
                finer = f"lower dt to at most {1 / most:.3g}"
            else:
                finer = f"raise N to at least {math.ceil(most * float(game.T) / (1 + _ROUNDING))}"
            what += f", above 1/δ = {1 / self.delta:.4g},"
            remedy = f"a step has room for one event, so {finer}, or cap the rates"
            name = max(totals, key=lambda each: float((totals[each] * (total == most)).max()))
            raise fault(name, (total == most) * weights[..., 0], what, remedy)

    def _stated(
        self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd
    ) -> list[tuple[str, Events, Tensor | None]]:
        """List each function's events as it states them, and which stay in the state space."""
        space = self.space
        once = unrepeated(x, 3)

        def called(name: str, axes: int) -> Tensor:
            value = like(x, self.calls(name, t, x, u, crowd))
            return unrepeated(value[(None,) * (x.ndim - 1 + axes - value.ndim)], 2 + axes)

        parts: list[tuple[str, Events, Tensor | None]] = []
        if "switching" in self.names:
            targets = x.new_zeros(space.modes.size, x.shape[-1])
            targets[:, space.finite] = space.modes.points(x.device)
            sizes = (targets - once[..., None, :]) * (x.new_tensor(space.counts) > 0)
            rates = called("switching", 1).where(sizes.any(-1), 0.0)
            parts.append(("switching", Events(rates, sizes), None))
        if "jump_rates" in self.names:
            rates = called("jump_rates", 1)
            sizes = called("jump_sizes", 2)
            if rates.shape[-1] != sizes.shape[-2]:
                what = f"gives {sizes.shape[-2]} jumps, and jump_rates {rates.shape[-1]},"
                call = Call(self.calls.game, "jump_sizes", t, x, u, crowd)
                raise call.fault(what, "return [..., J, d] and [..., J], with the same J")
            sizes, possible = self._charted(once[..., None, :], sizes)
            rates = rates.expand(len(rates), *x.shape[1:-1], -1)
            parts.append(("jump_rates", Events(rates, sizes), possible))
        return parts

    def _charted(self, x: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """Carry jumps from `x` to the chart. Tell which are possible, and make the others 0."""
        space = self.space
        sizes = sizes.expand(*sizes.shape[:-1], x.shape[-1])
        if space.positive:
            sizes = torch.where(space.positive_mask(x), (sizes / x).log1p(), sizes)
        if space.counts:
            landed = x + sizes
            possible = (space.snap(landed) - landed).abs() < _ROUNDING  # false unless it is finite
        else:
            possible = sizes.isfinite()
        possible = possible.all(-1)
        return sizes.where(possible[..., None], 0.0), possible
