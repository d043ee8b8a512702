"""The base of the policies that hold a law of any shape for each step."""

import copy
from collections.abc import Mapping
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from mfgtorch.approximation import least_squares
from mfgtorch.errors import SettingError, suggestion
from mfgtorch.policies.base import Layout, Plan, Policy, Schedule
from mfgtorch.population import MeanField, States
from mfgtorch.spaces import FAMILIES, FreeLaw, Gaussian, Law, Shaped

_ROUGH_PARTICLES = 1024  # on which a table is fitted while training


class Resizable(nn.Module):
    """A module whose tensors take the sizes of those that it loads."""

    def _load_from_state_dict(self, state: Mapping[str, Tensor], prefix: str, *rest: Any) -> None:
        for name, tensor in (*self.named_parameters(), *self.named_buffers()):
            if prefix + name in state:
                tensor.data = tensor.new_empty(state[prefix + name].shape)
        super()._load_from_state_dict(state, prefix, *rest)


class StepwisePolicy(Policy):
    """A law for each step whose mean, variance and shape all depend on the state.

    For several populations it only holds one policy of its kind for each.
    """

    linear = False

    def build(self, layout: Layout) -> None:
        self.layout = layout
        if not layout.populations:
            self.lay_out()
            return
        self.parts = nn.ModuleList(type(self)(**self.options()) for _ in layout.populations)
        for name in layout.populations:
            self.of(name).build(layout.of(name))

    def options(self) -> dict[str, Any]:
        """Return the constructor's arguments for each population's policy."""
        return {}

    def lay_out(self) -> None:
        """Create the parameters of a single population's policy."""
        raise NotImplementedError

    def doubled(self) -> Self:
        twin = copy.deepcopy(self)
        twin.layout = self.layout.doubled()
        for name in self.layout.populations or [""]:
            part = twin.of(name)
            part.layout = twin.layout.of(name)
            part.repeat_steps()
        return twin

    def repeat_steps(self) -> None:
        """Play each step's laws twice, in a single population's policy."""
        raise NotImplementedError

    def of(self, name: str) -> Self:
        """Return the policy of the population `name`. A lone one has the empty name."""
        names = list(self.layout.populations or [""])
        if name not in names:
            raise SettingError(
                "population", name, f"unknown; {suggestion(name, filter(None, names))}"
            )
        return cast(Self, self.parts[names.index(name)]) if name else self

    @property
    def shaped(self) -> bool:
        """Whether some of its laws are `Shaped`."""
        indices = (b for name, b in self.named_buffers() if name.endswith("family_index"))
        return any(FAMILIES[int(index)] is Shaped for index in indices)

    def points(self, x: Tensor, crowd: States) -> Tensor:
        """Return what the laws read of the states `x` and of the crowd."""
        return x

    def law(self, step: int, points: Tensor) -> FreeLaw:
        """Return the law of the free coordinates at `points`, [..., D]."""
        raise NotImplementedError

    def plan_from(self, parameters: Mapping[str, Tensor]) -> Plan:
        """Lay out only the steps' numbers, since no estimator perturbs these parameters."""
        weights = next(iter(parameters.values()))
        shape = (self.layout.steps, len(weights))
        steps = torch.arange(self.layout.steps)[:, None].expand(shape)
        return Plan((steps,), self.like().new_ones(*shape, 1, 1, self.layout.free_dim))

    def act(self, plan: Plan, x: Tensor, crowd: States) -> Law:
        steps, points = plan.coefficients[0][..., 0], self.points(x, crowd)
        if not steps.ndim:
            return self.layout.action_space.law(self.law(int(steps), points))
        # All steps at once. Their families may differ, so only the free moments are given.
        laws = [self.law(step, part) for step, part in zip(steps.tolist(), points, strict=True)]
        return Gaussian(*map(torch.stack, zip(*laws, strict=True)))

    def forward(self, step: int, x: Any, crowd: States) -> Law:
        check_single(self.layout, "a policy")
        step, x = self.read(step, x, crowd)
        points = self.points(torch.atleast_2d(x), crowd)
        points = points[0] if x.ndim < points.ndim and len(points) == 1 else points
        return self.layout.action_space.law(self.law(step, points))

    @torch.no_grad()
    def summary(self, vector: Tensor, field: MeanField, rough: bool = False) -> Schedule:
        """Fit a line to the mean action, and average the variance, under the crowd."""
        rows = []
        for step, crowd in enumerate(field.crowds[:-1]):
            x = crowd.particles
            x = x[:, : max(4 * x.shape[-1], _ROUGH_PARTICLES // len(x))] if rough else x
            mean, variance = (part.flatten(0, 1) for part in self(step, x, crowd))
            gap = self.layout.gap(crowd, x).flatten(0, 1)
            centred = gap - gap.mean(0)
            spread = centred.square().mean(0).sqrt()
            # A coordinate in which the crowd has no spread gets no gain.
            unit = torch.where(spread > 1e-12 * x.abs().amax((0, 1)), 1 / spread, 0.0)
            gain = least_squares((centred * unit).T, mean.T, 1e-12 * len(gap)) * unit
            rows.append((variance.mean(0), gain, mean.mean(0) - gain @ gap.mean(0)))
        return Schedule(*(torch.stack(column)[:, None] for column in zip(*rows, strict=True)))


def check_single(layout: Layout, what: str) -> None:
    """Refuse to give `what` for several populations at once."""
    if names := layout.populations:
        remedy = f"each has {what} of its own; call that of .populations[{next(iter(names))!r}]"
        raise SettingError("populations", ", ".join(names), remedy)


def policies_of(policy: Policy) -> dict[str, Policy]:
    """Return each population's policy. A lone one has the empty name."""
    if not isinstance(policy, StepwisePolicy):
        return {"": policy}
    return {name: policy.of(name) for name in policy.layout.populations or [""]}
