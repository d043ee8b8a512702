"""Agents' paths as a differentiable function of their choices, for all populations at once.

States have the axes [C, n, d]. Nothing here reads a number back from the device.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mfgtorch.arrays import like
from mfgtorch.entropy import Regulariser
from mfgtorch.model import Model
from mfgtorch.model.dynamics import Motion
from mfgtorch.policies import DeepPolicy, Plan, Policy, plans_of, policies_of
from mfgtorch.population import Crowd, DeferredCrowd, MeanField, States, together
from mfgtorch.randomness import even_normal
from mfgtorch.simulation.batches import Batch
from mfgtorch.spaces import Gaussian, Law, free_law

_PROBES = 32  # states of each step at which the form of the dynamics is tried
_INSET = 1e-9  # the share of its way to the middle of its bounds by which an action is moved


class Choice(NamedTuple):
    """A normal law of the free coordinates. Without entropy `mean` is the action itself."""

    mean: Tensor
    log_sd: Tensor


Act = Callable[[int, Tensor, States], Choice]  # reads the step, the states and the crowd


class WalkNoise(Protocol):
    """The standard normal noise of one population's walk."""

    def own(self, step: int, x: Tensor) -> Tensor:
        """Return the noise [C, n, d] of the agents at `x`."""

    def exploration(self, step: int) -> Tensor:
        """Return the points [C, n, k] at which the action's law is sampled."""

    def common(self, step: int) -> Tensor:
        """Return the common noise, [C, 1, c]."""


class Walker:
    """Takes one population's steps under the relaxed dynamics, by the cheapest exact route.

    If the drift is affine in the action and the diffusion does not read it, only the reward has to
    be averaged over the action's law. One opposite pair of draws then does that without bias.
    """

    def __init__(self, model: Model, entropy: Regulariser) -> None:
        self.model, self.affine = model, False
        self.entropy = entropy
        origin = torch.zeros(model.action_dim, dtype=torch.float64, device=model.device)
        self._middle = model.action_space.action(origin) if model.action_space.box else None

    @property
    def may_be_affine(self) -> bool:
        """Whether that route would be of use, if the dynamics turned out to allow it."""
        return self.entropy.exploring and not self.model.dynamics.closed_form

    @torch.no_grad()
    def calibrate(self, act: Act, flow: MeanField) -> None:
        """Find out, by calling the game in `flow`, whether the dynamics have that form."""
        dynamics, self.affine = self.model.dynamics, self.may_be_affine
        for t, crowd in zip(self.model.times, flow, strict=False):
            if not self.affine:
                return
            x = crowd.particles[:, :_PROBES]
            law = self.law(act(crowd.step, x, crowd))
            z = 2 * even_normal(x.shape[1], self.model.action_dim).to(x)
            ends = law.at(z), law.at(-z.roll(1, 0))
            at = partial(dynamics.integrands, t, x, crowd=crowd, with_common=dynamics.controlled)
            (_, b, sigma_sq), (_, other, _) = map(at, ends)
            _, between, same = at(torch.lerp(*ends, 0.3))
            bent = (torch.lerp(b, other, 0.3) - between).norm() > 1e-9 * b.norm()
            self.affine = not (bent or (sigma_sq - same).norm() > 1e-9 * same.norm())

    def law(self, choice: Choice) -> Law:
        """Return the law of the actions."""
        normal = Gaussian(choice.mean, (2 * choice.log_sd).exp())
        return self.model.action_space.law(normal) if self.entropy.exploring else normal

    def crowd(self, states: States, choice: Choice) -> Crowd:
        """Return the crowd that makes this choice."""
        graph = torch.is_grad_enabled()

        def build() -> Crowd:
            with torch.set_grad_enabled(graph):
                if self.entropy.exploring:
                    return Crowd.playing(states, self.law(choice))
                return Crowd.acting(states, choice.mean, (2 * choice.log_sd[..., :1, :]).exp())

        return DeferredCrowd.at(states, build)

    def unpaid(self, step: int, x: Tensor, choice: Choice, crowd: Crowd, z: Tensor) -> Motion:
        """Return the step's coefficients without its reward, which is often the dearest."""
        dynamics, t = self.model.dynamics, self.model.times[step]
        if not self.entropy.exploring:
            return dynamics.pure(t, x, self._inside(choice.mean), crowd, paid=False)
        if self.affine:
            return dynamics.pure(t, x, self.law(choice).mean, crowd, paid=False)
        return dynamics.motion(t, x, self.law(choice), crowd, z, paid=False)

    def motion(self, step: int, x: Tensor, choice: Choice, crowd: Crowd, z: Tensor) -> Motion:
        """Return the step's coefficients. The reward includes the entropy's bonus."""
        model, entropy, t = self.model, self.entropy, self.model.times[step]
        if not entropy.exploring:
            return model.dynamics.pure(t, x, self._inside(choice.mean), crowd)
        law = self.law(choice)
        if not self.affine:
            motion = model.dynamics.motion(t, x, law, crowd, z)
            return motion._replace(reward=motion.reward + entropy.reward(t, law, crowd))
        motion = model.dynamics.pure(t, x, law.mean, crowd, paid=False)
        space, spread = model.action_space, choice.log_sd.exp() * z
        v = torch.stack([choice.mean + spread, choice.mean - spread])
        pair = model.calls("running_reward", t, x.expand(2, *x.shape), space.action(v), crowd)
        pair = like(x, pair).expand(v.shape[:-1])
        if space.box:
            weight = entropy.temperature(t) + entropy.cross_entropy
            pair = pair + weight * space.log_jacobian(v).sum(-1)
        # The bonus's gradient gets the draw's own noise, so that the two cancel at the best
        # variance ("sticking the landing"; Roeder, Wu and Duvenaud, 2017).
        variance = free_law(law).variance
        variance = torch.lerp(variance.detach(), variance, z.square())
        bonus = entropy.reward(t, Gaussian(choice.mean, variance), crowd)
        return motion._replace(reward=pair.mean(0) + bonus)

    def land(
        self, step: int, x: Tensor, motion: Motion, crowd: Crowd, own: Tensor, common: Tensor
    ) -> Tensor:
        """Return the next states."""
        t = self.model.times[step]
        return self.model.transition.sample(t, x, motion, crowd, own, common, paid=False).x

    def states(self, step: int, x: Tensor) -> States:
        """Return the law of the agents at `x`."""
        return States.within(self.model.state_space, x, step)

    def _inside(self, u: Tensor) -> Tensor:
        """Move an action off its bounds, on which a reward such as ln u has no gradient."""
        return u if self._middle is None else torch.lerp(u, self._middle, _INSET)


@dataclass
class Track:
    """One population's walk. Each list starts at the walk's first step."""

    states: list[Tensor]
    choices: list[Choice] = field(default_factory=list)
    crowds: list[Crowd] = field(default_factory=list)
    motions: list[Motion] = field(default_factory=list)
    mirrored: list[Tensor] = field(default_factory=list)  # where the opposite noise would lead
    payoff: Tensor = field(init=False)  # [C, n], discounted to the first step

    def __post_init__(self) -> None:
        self.payoff = self.states[0].new_zeros(self.states[0].shape[:-1])


class Party(NamedTuple):
    """Agents of one population, about to walk."""

    walker: Walker
    act: Act
    start: Tensor
    shocks: WalkNoise


def walk(
    parties: Mapping[str, Party],
    first: int = 0,
    flow: MeanField | None = None,
    planning: bool = False,
    mirror: bool = False,
    paid: bool = True,
) -> dict[str, Track]:
    """Walk from the step `first` to the end, in `flow` or else as the crowd themselves.

    Gradients pass through that crowd only when `planning`. With `mirror`, each step also lands
    under the opposite noise, and the terminal reward is the mean over both last landings.
    Unless the walk is `paid`, its payoff leaves out the running reward.
    """
    tracks = {name: Track([party.start]) for name, party in parties.items()}
    model, weight = next(iter(parties.values())).walker.model, dict.fromkeys(parties, 1.0)

    def kept(tensor: Tensor) -> Tensor:
        return tensor if planning else tensor.detach()

    for step in range(first, model.steps):
        crowds = {}
        for name, (walker, act, _, _) in parties.items():
            x = tracks[name].states[-1]
            seen = walker.states(step, kept(x)) if flow is None else flow.flows[name][step]
            tracks[name].choices.append(choice := act(step, x, seen))
            if flow is None:
                crowds[name] = walker.crowd(seen, Choice(*map(kept, choice)))
        crowds = together(crowds or {name: each[step] for name, each in _flows(flow).items()})
        for name, (walker, _, _, shocks) in parties.items():
            track, crowd = tracks[name], crowds[name]
            x, common = track.states[-1], shocks.common(step)
            move = walker.motion if paid else walker.unpaid
            motion = move(step, x, track.choices[-1], crowd, shocks.exploration(step))
            own = shocks.own(step, x.detach())
            track.states.append(walker.land(step, x, motion, crowd, own, common))
            if mirror:
                track.mirrored.append(walker.land(step, x, motion, crowd, -own, -common))
            track.payoff = torch.add(track.payoff, motion.reward, alpha=weight[name] * model.delta)
            track.crowds.append(crowd)
            track.motions.append(motion)
            weight[name] *= walker.model.discount_factor
    ends = [{name: track.states[-1] for name, track in tracks.items()}]
    ends += [{name: track.mirrored[-1] for name, track in tracks.items()}] if mirror else []
    for end in reversed(ends):
        crowds = {name: each[-1] for name, each in _flows(flow).items()} or {
            name: tracks[name].crowds[-1].moved(parties[name].walker.states(model.steps, kept(x)))
            for name, x in end.items()
        }
        crowds = together(crowds)
        for name, x in end.items():
            reward = parties[name].walker.model.calls.terminal_reward(x, crowds[name])
            tracks[name].payoff = tracks[name].payoff + reward * (weight[name] / len(ends))
    for name, track in tracks.items():
        track.crowds.append(crowds[name])
    return tracks


def _flows(flow: MeanField | None) -> Mapping[str, MeanField]:
    return {} if flow is None else flow.flows


def gradients_of(tracks: Mapping[str, Track], factor: float = 1.0) -> dict[str, Choice]:
    """Return `factor` times the gradient of all payoffs by each agent's choices, [N, C, n, k]."""
    choices = [part for track in tracks.values() for choice in track.choices for part in choice]
    total = torch.stack([track.payoff.sum() for track in tracks.values()]).sum()
    found = iter(derivatives(factor * total, choices))
    pairs = {n: [(next(found), next(found)) for _ in track.choices] for n, track in tracks.items()}
    return {n: Choice(*map(torch.stack, zip(*each, strict=True))) for n, each in pairs.items()}


def derivatives(total: Tensor, inputs: list[Tensor]) -> list[Tensor]:
    """Differentiate `total`, with zeros for the inputs that do not matter to it."""
    moving = [tensor for tensor in inputs if tensor.requires_grad and total.requires_grad]
    found = torch.autograd.grad(total, moving, materialize_grads=True) if moving else ()
    by_identity = dict(zip(map(id, moving), found, strict=True))
    return [by_identity[id(t)] if id(t) in by_identity else torch.zeros_like(t) for t in inputs]


def meets_noise(track: Track) -> bool:
    """Tell whether the opposite noise would have led anywhere else, on a mirrored walk."""
    pairs = zip(track.states[1:], track.mirrored, strict=True)
    return any(not torch.allclose(x, other, rtol=1e-12, atol=1e-100) for x, other in pairs)


def flow_of(tracks: Mapping[str, Track], common: Tensor) -> MeanField:
    """Return the flow of a whole walk whose agents were the crowd."""
    return MeanField.joint({n: MeanField(tuple(t.crowds), common) for n, t in tracks.items()})


@torch.no_grad()
def walked_flow(walkers: Mapping[str, Walker], policy: Policy, batch: Batch) -> MeanField:
    """Return the flow of a `batch` that follows `policy`. A NaN is traced to its source."""
    parts = policies_of(policy)
    parties = {n: Party(walker, act_of(parts[n]), *batch[n]) for n, walker in walkers.items()}
    tracks = walk(parties, paid=False)
    if not all(track.states[-1].isfinite().all() for track in tracks.values()):
        with ExitStack() as stack:
            for walker in walkers.values():
                stack.enter_context(walker.model.calls.strictly())
            walk(parties)
    return flow_of(tracks, next(iter(batch.values()))[1].commons()).plain()


def act_of(policy: Policy) -> Act:
    """Return the choices of one population's `policy`, at its present parameters."""
    if isinstance(policy, DeepPolicy):
        slices, space = policy.network.slices(), policy.layout.action_space
        projected = bool(space.box) and not policy.exploring

        def act(step: int, x: Tensor, crowd: States) -> Choice:
            mean, log_sd = slices[step](policy.points(x, crowd)).chunk(2, -1)
            return Choice(space.clamp(mean) if projected else mean, log_sd)

        return act
    return act_by_plans(policy, plans_of(policy))


def act_by_plans(policy: Policy, plans: list[Plan]) -> Act:
    """Return the choices of a policy whose parameters are laid out in `plans`."""

    def act(step: int, x: Tensor, crowd: States) -> Choice:
        mean, variance = free_law(policy.act(plans[step], x[None], crowd))
        return Choice(mean[0], 0.5 * variance[0].log().expand_as(mean[0]))

    return act
