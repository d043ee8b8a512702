"""The policy whose class the learner chooses: `policy=auto`."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from mfgtorch.laws import Correlated, Gaussian, Law, Mapped, Shaped
from mfgtorch.policies.base import Layout, Plan, Policy, Schedule
from mfgtorch.policies.features import Basis, coordinates, summary_of
from mfgtorch.population import MeanField, States

_FAMILIES: tuple[type[Mapped] | None, ...] = (None, Shaped, Correlated)  # saved by position
_FIRST_LOG_SD = -14.0  # the first crowd all but stands still, whatever the action's units
_ROUGH_PARTICLES = 1024


def outputs_of(law: Law) -> Tensor:
    """A law as the numbers that a `Head` fits: means, log standard deviations, then its form."""
    parts = [law.mean, 0.5 * law.variance.log().expand_as(law.mean)]
    return torch.cat([*parts, law.form] if isinstance(law, Mapped) else parts, -1)


class Head(nn.Module):
    """One step's action law. Each of its numbers is a weighted sum of the features of a basis.

    Beyond the fitted samples the mean continues linearly, and the rest stays as at the edge.
    """

    family_index: Tensor

    def __init__(self, dim: int, action_dim: int) -> None:
        super().__init__()
        self.action_dim = action_dim
        origin = torch.zeros(dim, dtype=torch.float64)
        basis = Basis.plain(origin, origin + 1, 0)
        for name, value in basis._asdict().items():
            self.register_buffer(name, value.clone())
        self.register_buffer("family_index", torch.tensor(0))
        self.weights = nn.Parameter(origin.new_zeros(basis.size, 2 * action_dim))
        self.weights.data[0, action_dim:] = _FIRST_LOG_SD

    @property
    def basis(self) -> Basis:
        return Basis(*(getattr(self, name) for name in Basis._fields))

    @property
    def family(self) -> type[Mapped] | None:
        """The kind of its laws; None for a `Gaussian`."""
        return _FAMILIES[int(self.family_index)]

    def assign(self, basis: Basis, family: type[Mapped] | None, weights: Tensor) -> None:
        """Take another basis or family. The parameter stays the same object."""
        for name, value in basis._asdict().items():
            setattr(self, name, value.clone())
        self.family_index.fill_(_FAMILIES.index(family))
        self.weights.grad, self.weights.data = None, weights.contiguous()

    def outputs(self, points: Tensor, weights: Tensor) -> Tensor:
        """The numbers [n, ..., outputs] at `points` [n, D], for `weights` [size, ..., outputs]."""
        basis, dim = self.basis, self.action_dim
        y = basis.standard(points)
        excess = basis.excess(y)
        free = torch.arange(y.shape[1], device=y.device) >= basis.wrapped

        def at(y: Tensor) -> Tensor:
            return basis.combine(y, weights.flatten(1)).unflatten(1, weights.shape[1:])

        outside = (excess[:, 0] > 1).nonzero()[:, 0]
        if not len(outside):
            return at(y)
        # Go on along the line through the edge and the point half-way to the centre.
        edge = torch.where(free, y / excess, y)
        found, halfway = at(torch.cat([edge, edge[outside] * (1 - 0.5 * free)])).tensor_split(
            [len(y)]
        )
        rise = (found[outside] - halfway) * (torch.arange(found.shape[-1], device=y.device) < dim)
        further = 2 * (excess[outside] - 1).view(-1, *[1] * (found.ndim - 1))
        return found.index_add(0, outside, further * rise)

    def forward(self, points: Tensor, weights: Tensor | None = None) -> Law:
        """The law at `points`, [..., D]."""
        found = self.outputs(points.flatten(0, -2), self.weights if weights is None else weights)
        found, dim = found.unflatten(0, points.shape[:-1]), self.action_dim
        mean, variance = found[..., :dim].contiguous(), (2 * found[..., dim : 2 * dim]).exp()
        if self.family is None:
            return Gaussian(mean, variance)
        return self.family(mean, variance, found[..., 2 * dim :])

    def _load_from_state_dict(self, state: Mapping[str, Tensor], prefix: str, *rest: Any) -> None:
        """A saved head has grown, so take its sizes first."""
        for name, tensor in (*self.named_parameters(), *self.named_buffers()):
            if prefix + name in state:
                tensor.data = tensor.new_empty(state[prefix + name].shape)
        super()._load_from_state_dict(state, prefix, *rest)


class AutoPolicy(Policy):
    """A law for each step whose mean, variance and shape all depend on the state.

    It has no options: the learner chooses its features, and adds to them as it needs. Under common
    noise it also reads the crowd's mean. It starts at the action 0.
    """

    linear = False

    def __init__(self) -> None:
        super().__init__()
        self.heads = nn.ModuleList()

    def head(self, step: int) -> Head:
        """The part that acts at `step`."""
        head = self.heads[step]
        assert isinstance(head, Head)
        return head

    def build(self, layout: Layout) -> None:
        self.layout = layout
        dim = layout.state_dim * (1 + layout.common_noise * (2 if layout.period else 1))
        self.heads = nn.ModuleList(Head(dim, layout.action_dim) for _ in range(layout.steps))

    def points(self, x: Tensor, crowd: States) -> Tensor:
        """What the heads read of the states `x`."""
        summary = summary_of(crowd) if self.layout.common_noise else None
        return coordinates(x, summary, self.layout.period)

    def plan_from(self, parameters: Mapping[str, Tensor]) -> Plan:
        """A plan only names the step. The heads differ in size, so they keep their own weights."""
        weights = next(iter(parameters.values()))
        shape = (self.layout.steps, len(weights))
        steps = torch.arange(self.layout.steps)[:, None].expand(shape)
        return Plan((steps,), weights.new_ones(*shape, 1, 1, self.layout.action_dim))

    def act(self, plan: Plan, x: Tensor, crowd: States) -> Law:
        steps, points = plan.coefficients[0][..., 0], self.points(x, crowd)
        if not steps.ndim:
            return self.head(int(steps))(points)
        # All steps at once. Their families may differ, so only the moments are given.
        laws = [self.head(step)(part) for step, part in zip(steps.tolist(), points, strict=True)]
        return Gaussian(*map(torch.stack, zip(*laws, strict=True)))

    def forward(self, step: int, x: Tensor, crowd: States) -> Law:
        points = self.points(torch.atleast_2d(x).to(self.head(0).weights), crowd)
        return self.head(step)(points[0] if x.ndim < points.ndim and len(points) == 1 else points)

    @torch.no_grad()
    def summary(self, vector: Tensor, field: MeanField, rough: bool = False) -> Schedule:
        """The best linear fit of the mean action, and the mean variance, under the crowd."""
        rows = []
        for step, crowd in enumerate(field.crowds[:-1]):
            x = crowd.particles
            x = x[:, : max(4 * x.shape[-1], _ROUGH_PARTICLES // len(x))] if rough else x
            mean, variance = (part.flatten(0, 1) for part in self(step, x, crowd))
            gap = (crowd.mean - x).flatten(0, 1)
            centred = gap - gap.mean(0)
            spread = centred.square().mean(0).sqrt()
            # A coordinate in which the crowd has no spread gets no gain.
            unit = torch.where(spread > 1e-12 * x.abs().amax((0, 1)), 1 / spread, 0.0)
            scaled = centred * unit
            gram = scaled.T @ scaled + 1e-12 * len(gap) * torch.eye(len(unit)).to(unit)
            gain = torch.linalg.solve_ex(gram, scaled.T @ mean).result.T * unit
            rows.append((variance.mean(0), gain, mean.mean(0) - gain @ gap.mean(0)))
        return Schedule(*(torch.stack(column)[:, None] for column in zip(*rows, strict=True)))
