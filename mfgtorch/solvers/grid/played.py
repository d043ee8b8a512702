"""Any policy's laws at the sites of a mesh."""

from dataclasses import dataclass, field
from typing import cast

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, Index
from mfgtorch.policies import GridPolicy, Policy, is_pure
from mfgtorch.solvers.grid.flow import Behaviour, Flow
from mfgtorch.solvers.grid.laws import (
    ChoiceLaws,
    Nodes,
    PointLaws,
    SiteLaws,
    mapped,
    normal_weights,
)
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spaces import (
    ActionSpace,
    Categorical,
    Correlated,
    FreeLaw,
    Law,
    among,
    free_law,
    tsallis_entropy,
)


@dataclass
class PlayedLaws(SiteLaws):
    """A policy's densities, each as the image of a lattice of standard normal scores."""

    action: Array
    spread: Array
    mean: Array  # [k, n], of the free coordinates, like the next three
    variance: Array
    standard: Array  # [k, nodes, n], each coordinate's standardised quantiles at the scores
    correlation: Array  # [n]
    entropy: Array  # [n]; Shannon's is that of the free coordinates
    by_step: dict[int, FreeLaw] = field(default_factory=dict)  # the laws themselves, if they count

    @property
    def count(self) -> int:
        """The number of nodes at each site."""
        return int(self.standard.shape[1] ** len(self.standard))

    def free_nodes(self) -> Nodes:
        """Return a rule that integrates the free coordinates."""
        dim, nodes, count = self.standard.shape
        index = np.indices((nodes,) * dim).reshape(dim, -1)
        standard = self.standard[np.arange(dim)[:, None], index]
        if dim == 2:
            own = np.sqrt(1 - self.correlation**2)
            standard[1] = self.correlation * standard[0] + own * standard[1]
        weights = normal_weights(nodes)[index].prod(0)
        v = self.mean[:, None] + np.sqrt(self.variance)[:, None] * standard
        return Nodes(v, np.broadcast_to(weights[:, None], (len(weights), count)))

    def nodes(self, space: ActionSpace) -> Nodes:
        v, weights = self.free_nodes()
        return Nodes(mapped(space.action, v), weights)

    def free(self, space: ActionSpace) -> tuple[Array, Array]:
        return self.mean, self.variance


class PolicyRule:
    """Gives the behaviour of agents of `population` who follow `policy`, in any flow."""

    def __init__(self, population: GridPopulation, policy: Policy) -> None:
        self.population = population
        self.policy = policy
        self.pure = is_pure(policy, population.entropy.exploring)
        self.nodes = population.resolution.nodes
        if getattr(policy, "shaped", False):
            self.nodes = max(self.nodes, TUNING.shaped_nodes[population.model.action_dim - 1])
        self._by_step: dict[int, FreeLaw] = {}
        self._own: dict[bytes, Behaviour] = {}  # in the last steps, on the policy's own mesh

    def __call__(self, flow: Flow) -> Behaviour:
        policy = self.policy
        if isinstance(policy, GridPolicy) and self._is_own(flow):
            steps = flow.steps.tobytes()
            if steps not in self._own or flow.model.calls.varying_bounds:
                self._own = {steps: Behaviour(self._at_centres(policy, flow))}
            return self._own[steps]
        parts = []
        for row, step in enumerate(flow.steps.tolist()):
            law = policy.law_at(step, flow.states, flow.crowd(row))
            parts.append(Behaviour(self._laws(flow, np.array([step]), law)))
        return Behaviour.joined(parts)

    def restricted(self, flow: Flow) -> Behaviour | None:
        """Condition the laws of `flow` on the allowed finite actions, if that changes them.

        A policy that is fitted or interpolated leaves the others a little probability.
        """
        laws = flow.behaviour.laws
        if not isinstance(laws, ChoiceLaws) or self._is_own(flow):
            return None
        parts = []
        for row, t in enumerate(flow.times):
            logits = torch.from_numpy(laws.logits[:, flow.sites(slice(row, row + 1))].T)[None]
            law = flow.model.dynamics.restricted(
                t, flow.states, Categorical.of(logits, laws.choices), flow.crowd(row)
            )
            parts.append(self._laws(flow, flow.steps[row : row + 1], law))
        allowed = cast(ChoiceLaws, SiteLaws.joined(parts))
        return None if np.allclose(allowed.shares, laws.shares, 1e-12, 0) else Behaviour(allowed)

    def _at_centres(self, policy: GridPolicy, flow: Flow) -> SiteLaws:
        if self.pure and not flow.model.action_space.choices:
            return self._points(policy.actions_at_centres(flow.steps, flow.space))
        return self._laws(flow, flow.steps, policy.laws_at_centres(flow.steps, flow.space))

    def _is_own(self, flow: Flow) -> bool:
        return isinstance(self.policy, GridPolicy) and self.policy.is_on(flow.mesh)

    def _laws(self, flow: Flow, steps: Index, law: Law) -> SiteLaws:
        """Tabulate the `law` [1, sites] of some `steps`."""
        if isinstance(law, Categorical):
            logits = np.ascontiguousarray(law.logits[0].numpy().T)
            return ChoiceLaws.of(flow.mesh.repeated(len(steps)), logits, law.choices)
        space = getattr(law, "space", flow.model.action_space)
        free = flow.model.action_space.adopt(law)
        if self.pure:
            return self._points(
                space.action(free.mean)[0] if free is free_law(law) else law.mean[0]
            )
        if self.population.entropy.cross_entropy:
            size = flow.mesh.size
            for row, step in enumerate(steps.tolist()):
                self._by_step[step] = among(free, slice(row * size, (row + 1) * size))

        mean = free.mean
        if (index := self.population.entropy.q) == 1:
            entropy = free.entropy() + flow.model.action_space.wrapping_entropy(free)
        else:
            entropy = tsallis_entropy(law, index)
        action, spread, free_mean, variance = (
            _table(part.expand_as(mean)) for part in (*law, *free)
        )
        standard, correlation = _shape_of(free, self.nodes)
        entropies = entropy.expand(mean.shape[:-1])[0].numpy().copy()
        return PlayedLaws(
            action, spread, free_mean, variance, standard, correlation, entropies, self._by_step
        )

    def _points(self, actions: Tensor) -> PointLaws:
        return PointLaws.of(_table(actions[None]), self.population.resolution.size)


def _shape_of(law: FreeLaw, nodes: int) -> tuple[Array, Array]:
    """Return the `standard` quantiles and the `correlation` of `PlayedLaws`."""
    count, dim = law.mean.shape[-2:]
    scores = np.linspace(-TUNING.depth, TUNING.depth, nodes)
    standard = scores[:, None] + np.zeros((dim, 1, count))
    correlation = np.zeros(count)
    shape = law.with_moments(torch.zeros_like(law.mean), torch.ones_like(law.mean))
    if isinstance(law, Correlated):
        correlation += shape.at(law.mean.new_tensor([1.0, 0.0]))[0, :, -1].numpy()
    elif hasattr(law, "form"):
        points = torch.from_numpy(scores)[:, None, None, None].expand(-1, 1, 1, dim)
        standard = shape.at(points)[:, 0].permute(2, 0, 1).numpy()

    # The rule is given the law's own mean and variance.
    weights = normal_weights(nodes)
    standard = standard - (weights @ standard)[:, None]
    return standard / np.sqrt(weights @ standard**2)[:, None], correlation


def _table(values: Tensor) -> Array:
    """Lay out `values` [1, n, k] as [k, n]."""
    return values[0].numpy().T.copy()
