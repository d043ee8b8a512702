"""A policy while it is trained. It acts, and keeps what it has read for the critic."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.policies import DeepPolicy, Policy
from mfgtorch.policies.neural import feature_count, features_of
from mfgtorch.population import States
from mfgtorch.simulation.walk import Choice, act_by_plans

_FURTHEST = 3.0  # from a bound, in the action's units, that an output is drawn to


class Percept(NamedTuple):
    """What a policy has made of m agents' states, in numbers of size 1."""

    inputs: Tensor  # [m, D]
    features: Tensor  # [m, F]


def stacked(readings: Sequence[Percept]) -> Percept:
    """Join the readings of several steps along a new first axis."""
    return Percept(*map(torch.stack, zip(*readings, strict=True)))


class Actor(ABC):
    """Call `begin` before each walk. `readings` then gains one entry in each step."""

    inputs: int
    features: int
    readings: list[Percept]

    @abstractmethod
    def begin(self) -> None:
        """Take up the policy's present parameters."""

    @abstractmethod
    def __call__(self, step: int, x: Tensor, crowd: States) -> Choice:
        """Act."""

    @abstractmethod
    def read(self, states: Sequence[tuple[Tensor, States]]) -> Percept:
        """Read the `states` and crowds of all steps but the first, without acting."""

    def at_bounds(self, gradients: Tensor, stiffness: Tensor) -> Tensor | None:
        """Return the objective of the actions that a bound has held, if any can be held."""
        return None


class DeepActor(Actor):
    def __init__(self, policy: DeepPolicy, exploring: bool) -> None:
        self.policy, self.space = policy, policy.layout.action_space
        self.inputs, self.features = policy.reader.size, policy.network.feature_count
        self.projected = bool(self.space.box) and not exploring

    def begin(self) -> None:
        self.slices, self.readings = self.policy.network.slices(), []
        self.points, self.outputs = list[Tensor](), list[Tensor]()

    def __call__(self, step: int, x: Tensor, crowd: States) -> Choice:
        network, points = self.slices[step], self.policy.points(x, crowd)
        y = network.standard(points)
        features = network.features(y)
        outputs = network.outputs(y, features)
        self.readings.append(Percept(y.detach(), features.detach()))
        self.points.append(points.detach())
        self.outputs.append(outputs.detach())
        mean, log_sd = outputs.unflatten(0, x.shape[:-1]).chunk(2, -1)
        return Choice(self.space.clamp(mean) if self.projected else mean, log_sd)

    def read(self, states: Sequence[tuple[Tensor, States]]) -> Percept:
        points = torch.stack([self.policy.points(x, crowd) for x, crowd in states])
        return Percept(*self.policy.network.features_from(1, points.flatten(1, 2)))

    def at_bounds(self, gradients: Tensor, stiffness: Tensor) -> Tensor | None:
        """A projection passes no gradient, so an action that met a bound would stay there.

        Its output w is drawn to u + g / `stiffness` instead, where u is the projection of w and g
        the gradient [N, m, k] by u. That is the normal map of the constraint (Robinson, 1992).
        The move is limited to some units of the action, since g may be all but infinite there.
        """
        if not self.projected:
            return None
        steps = zip(self.policy.network.slices(), self.readings, strict=True)
        outputs = torch.stack([each.outputs(y, each.features(y)) for each, (y, _) in steps])
        wanted = outputs.chunk(2, -1)[0]
        excess = (wanted - self.space.clamp(wanted)).detach()
        most = _FURTHEST * stiffness * self.policy.network.unit[:, None].chunk(2, -1)[0]
        pull = gradients.clamp(-most, most) - stiffness * excess
        return (torch.where(excess != 0, pull, 0.0) * wanted).sum()


class NamedActor(Actor):
    """A policy of a fixed form has no trunk to share, so its critic reads its mean action."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy
        self.inputs, self.features = feature_count(policy.layout), policy.layout.action_dim

    def begin(self) -> None:
        parameters = {name: p[None] for name, p in self.policy.named_parameters()}
        self.act = act_by_plans(self.policy, self.policy.plan_from(parameters).steps())
        self.readings = []

    def __call__(self, step: int, x: Tensor, crowd: States) -> Choice:
        choice = self.act(step, x, crowd)
        self.readings.append(self._reading(x, crowd, choice))
        return choice

    def read(self, states: Sequence[tuple[Tensor, States]]) -> Percept:
        return stacked([self._reading(*at, self.act(s, *at)) for s, at in enumerate(states, 1)])

    @torch.no_grad()
    def _reading(self, x: Tensor, crowd: States, choice: Choice) -> Percept:
        parts = features_of(self.policy.layout, x, crowd), choice.mean.detach()
        return Percept(*(part.flatten(0, -2).float() for part in parts))


def actor_of(policy: Policy, exploring: bool) -> Actor:
    """Wrap one population's policy."""
    return DeepActor(policy, exploring) if isinstance(policy, DeepPolicy) else NamedActor(policy)
