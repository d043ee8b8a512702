"""The maximisation inside one soft Bellman backup, at a batch of states."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.approximation import ValueModel
from mfgtorch.bellman.hamiltonian import Integrands, RewardTerm, integrands_of
from mfgtorch.model import Events, Model, outer, shock
from mfgtorch.population import Crowd, MeanField, States, charted, coordinates, summary_of
from mfgtorch.spaces import ActionSpace, Law, average, cubature

_CALL = 2**15  # states times actions in one call of the game


class Shocks(NamedTuple):
    """J draws of the common noise, and where each would take the crowd."""

    draws: Tensor  # [J, 1, 1, c]
    weights: Tensor  # [J]
    summaries: Tensor  # [J, C, 1, S]
    in_hamiltonian: bool  # whether σ⁰ is among the integrands, and so needs a costate

    @staticmethod
    def of(
        model: Model,
        step: int,
        field: MeanField,
        nodes: int,
        law: Law | None,
        landed: Tensor | None,
        with_alive: bool = False,
    ) -> "Shocks":
        """Build it for particles that play `law`, and have `landed` before any walls."""
        crowd = field[step]
        t = model.times[step]
        dynamics = model.dynamics
        ahead = charted(field[step + 1], model.state_space)
        draws, weights = (part.to(crowd.mean) for part in cubature(model.common_dim, nodes))
        draws = draws[:, None, None]
        x = crowd.particles
        scale = (
            dynamics.mean_common(t, x, law, crowd) if law else dynamics.common(t, x, None, crowd)
        )
        moves = math.sqrt(model.delta) * shock(scale, draws - field.common[step])
        if landed is None:
            mean = ahead.mean + moves.mean(-2, keepdim=True)
            moved = States(ahead.particles + moves, mean, ahead.variance, ahead.period)
            return Shocks(draws, weights, summary_of(moved, False), dynamics.controlled)
        before, after = (_survivors(model, x, crowd) for x in (landed, landed + moves))
        summary = summary_of(ahead, with_alive)
        change = (after - before).nan_to_num(0)[..., : summary.shape[-1]]
        return Shocks(draws, weights, summary + change, dynamics.controlled)


def _survivors(model: Model, landed: Tensor, crowd: Crowd) -> Tensor:
    """Return the mean of those who stay after landing there, NaN if none do, and then `alive`."""
    x, gone, *_ = model.transition.arrive(model.times[crowd.step], landed, crowd, paid=False)
    stay = torch.ones_like(x[..., :1]) if gone is None else (~gone[..., None]).to(x)
    mean = average(model.state_space.embed(x), stay / stay.sum(-2, keepdim=True))
    return torch.cat([mean, crowd.alive * stay.mean(-2, keepdim=True)], -1)


class Continuation(NamedTuple):
    """The continuation value W / δ, the costates, and the derivative of p by δb."""

    value: Tensor
    p: Tensor
    q: Tensor
    hessian: Tensor


@dataclass(frozen=True)
class BellmanProblem:
    """At each of the points `x` [C, n, d] of the chart, maximise over laws π the objective

        ∫ r π + λ H(π) + W(x + δ ∫ b π, δ ∫ σ² π) / δ,

    where W(m, v) is the mean of `value` under N(m, v), and r includes the `terms`. If actions are
    sampled, W is under the first integral instead. Actions are given by their free coordinates.
    """

    model: Model
    crowd: Crowd
    x: Tensor
    weights: Tensor  # [C, n], how much each state matters
    value: ValueModel  # of ending the Euler step at a point
    temperature: float
    terms: tuple[RewardTerm, ...] = ()
    shocks: Shocks | None = None
    blur: Tensor | None = None  # a variance [d] that is added to that of every step
    events: Events | None = None  # [C, n, E], that W is also a mean over; see `bellman.events`

    def among(self, part: slice | Tensor) -> "BellmanProblem":
        """Restrict the problem to some of the states."""
        terms = tuple(term.among(part) for term in self.terms)
        events = self.events and Events(*(each[:, part] for each in self.events))
        x = self.x[:, part]
        weights = self.weights[:, part]
        return replace(self, x=x, weights=weights, terms=terms, events=events)

    def plus(self, term: RewardTerm) -> "BellmanProblem":
        """Add a term to the reward."""
        return replace(self, terms=(*self.terms, term))

    @cached_property
    def action_space(self) -> ActionSpace:
        """The actions that are allowed at these states."""
        return self.model.actions_at(self.model.state_space.state(self.x), self.crowd)

    @property
    def with_common(self) -> bool:
        """Whether σ⁰ is among the integrands."""
        return self.shocks is not None and self.shocks.in_hamiltonian

    def integrands(self, v: Tensor) -> Integrands:
        """Call the game under the actions `v`, [Q, C, n or 1, k]."""
        v = v.expand(-1, *self.x.shape[:-1], -1)
        parts = [self._integrands(b) for b in v.split(max(1, _CALL // self.weights.numel()))]
        if len(parts) == 1:
            return parts[0]
        reward, drift, sigma_sq = zip(*parts, strict=True)
        noise = sigma_sq[0] if sigma_sq[0].ndim == 1 else torch.cat(sigma_sq)
        return Integrands(torch.cat(reward), torch.cat(drift), noise)

    def q_values(self, v: Tensor) -> Tensor:
        """Return r + W / δ under each of the actions `v`, taken as pure, [Q, C, n]."""
        table = self.integrands(v)
        return table.reward + self.continuation(table).value

    def events_under(self, u: Tensor) -> list[Events]:
        """Return the game's events under the actions `u`, [Q, C, n, k]."""
        if not (events := self.model.events):
            return []
        x = self.model.state_space.state(self.x).expand(len(u), *self.x.shape)
        return events.at(self.model.times[self.crowd.step], x, u, self.crowd)

    def continuation(self, mean: Integrands) -> Continuation:
        """Return what follows a law with these averages. Sampled actions have it in `reward`."""
        if not self.model.sampled:
            return self.after(mean.drift, mean.sigma_sq)
        zero = torch.zeros_like(mean.drift)
        q = zero[..., :1].expand(*zero.shape[:-1], mean.sigma_sq.shape[-1])
        return Continuation(zero[..., 0], zero, q, torch.diag_embed(zero))

    def after(self, drift: Tensor, sigma_sq: Tensor, events: Events | None = None) -> Continuation:
        """Return what follows an Euler step with this b and σ², and these or its own `events`."""
        if (events := events or self.events) is None:
            return self._landed(drift, sigma_sq)
        chances = events.chances(self.model.delta)
        chances = torch.cat([1 - chances.sum(-1, keepdim=True), chances], -1)
        each = self.outcomes(drift, sigma_sq, events.sizes)
        chances = chances.expand(*each.value.shape[1:], -1).movedim(-1, 0)
        shares = (chances[(..., *[None] * (part.ndim - chances.ndim))] for part in each)
        return Continuation(*((s * part).sum(0) for s, part in zip(shares, each, strict=True)))

    def outcomes(self, drift: Tensor, sigma_sq: Tensor, sizes: Tensor) -> Continuation:
        """Return what follows with no event, and after each of the `sizes`, along a first axis."""
        sizes = torch.nn.functional.pad(sizes, (0, drift.shape[-1] - sizes.shape[-1], 1, 0))
        return self._landed(
            (drift.unsqueeze(-2) + sizes / self.model.delta).movedim(-2, 0), sigma_sq
        )

    def _landed(self, drift: Tensor, sigma_sq: Tensor) -> Continuation:
        delta = self.model.delta
        shocks = self.shocks
        dynamics = self.model.dynamics
        dim = self.x.shape[-1]
        covariance = self.model.covariance
        mean = torch.add(self.x, drift[..., :dim], alpha=delta)
        if self.blur is not None:
            sigma_sq = (
                sigma_sq + (self.blur.diag().flatten() if covariance.full else self.blur) / delta
            )
        if shocks is None:
            value, p, hessian = self.value.expected(mean, delta * sigma_sq, covariance.full)
            return Continuation(value / delta, p, covariance.costate(hessian), hessian)
        if shocks.in_hamiltonian:
            common = drift[..., dim:].unflatten(-1, (dim, -1))
            sigma_sq = sigma_sq - outer(common) if dynamics.controlled else sigma_sq
        else:
            x = self.model.state_space.state(self.x)
            common = dynamics.common(self.model.times[self.crowd.step], x, None, self.crowd)
        means = mean.unsqueeze(-4) + math.sqrt(delta) * shock(common.unsqueeze(-5), shocks.draws)
        points = coordinates(means, shocks.summaries, self.crowd.space)
        sigma_sq = sigma_sq.unsqueeze(-4) if sigma_sq.ndim > 1 else sigma_sq
        each = self.value.expected(points, delta * sigma_sq, covariance.full)
        axis = mean.ndim - 3
        value, p, hessian = (torch.tensordot(shocks.weights, part, ([0], [axis])) for part in each)
        q = covariance.costate(hessian)
        if shocks.in_hamiltonian:  # the costate of σ⁰ follows p
            leaning = shocks.weights[:, None] * shocks.draws[:, 0, 0] / math.sqrt(delta)
            costate = torch.tensordot(each.gradient, leaning, ([axis], [0]))
            costate = costate - hessian @ common if dynamics.controlled else costate
            p = torch.cat([p, costate.flatten(-2)], -1)
            more = costate.shape[-2:].numel()
            hessian = torch.nn.functional.pad(hessian, (0, more, 0, more))
        return Continuation(value / delta, p, q, hessian)

    def _integrands(self, v: Tensor) -> Integrands:
        table = integrands_of(self.model, self.crowd, self.x, v, self.terms, self.with_common)
        if not self.model.sampled:
            return table
        return table._replace(reward=table.reward + self._ahead(table, v))

    def _ahead(self, table: Integrands, v: Tensor) -> Tensor:
        """Return W / δ after the own step and events of each action `v`, [Q or 1, C, n]."""
        _, drift, sigma_sq = table
        if _is_repeated(drift) and (sigma_sq.ndim == 1 or _is_repeated(sigma_sq)):
            drift = drift[:1]  # all actions take the same Euler step
            sigma_sq = sigma_sq if sigma_sq.ndim == 1 else sigma_sq[:1]
        if not (parts := self.events_under(self.action_space.action(v))):
            return self._landed(drift, sigma_sq).value
        events = Events.joined(parts)
        if len(drift) > 1 or len(events.sizes) > 1:  # each action looks up its own landings
            events = events.compact()
        values = self.outcomes(drift, sigma_sq, events.sizes).value.movedim(0, -1)
        chances = events.chances(self.model.delta)
        return values[..., 0] + (chances * (values[..., 1:] - values[..., :1])).sum(-1)


def _is_repeated(values: Tensor) -> bool:
    return bool((values == values[:1]).all())
