"""The base of the policies that hold a law of any shape for each step."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from mfgtorch.errors import RunError, SettingError, check_instance, suggestion
from mfgtorch.policies.base import GameBounds, Layout, Plan, Policy, Schedule
from mfgtorch.population import MeanField, States
from mfgtorch.spaces import FAMILIES, ActionSpace, FreeLaw, Gaussian, Law, Shaped, free_law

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
    is_random = False  # whether it draws its actions even where no entropy pays for that
    prices: Tensor  # [N, p], if the game has any

    def build(self, layout: Layout) -> None:
        self.layout = layout
        if not layout.populations:
            self.lay_out()
            if layout.price_dim:
                prices = torch.zeros(layout.steps, layout.price_dim, dtype=torch.float64)
                self.register_buffer("prices", prices)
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
        return self.retimed(self.layout.doubled())

    def retimed(self, layout: Layout) -> Self:
        """Return a copy for a `layout` whose steps are a multiple of this policy's."""
        twin, times = copy.deepcopy(self), layout.steps // self.layout.steps
        twin.layout = layout
        for name in layout.populations or [""]:
            part = twin.of(name)
            part.layout = layout.of(name)
            part.repeat_steps(times)
            if part.layout.price_dim:
                part.prices = part.prices.repeat_interleave(times, 0)
        return twin

    def repeat_steps(self, times: int) -> None:
        """Play each step's laws so many `times`, in a single population's policy."""
        raise NotImplementedError

    def bind(self, bounds: Mapping[str, GameBounds]) -> None:
        """Keep from now on to these `bounds` of each population's game."""
        self.layout = replace(self.layout, bounds=bounds)
        for name in self.layout.populations or ():
            self.of(name).layout = self.layout.of(name)

    def price(self, step: int) -> Tensor | None:
        return self.prices[min(step, self.layout.steps - 1)] if self.layout.price_dim else None

    @torch.no_grad()
    def quote(self, prices: Tensor | None) -> None:
        """Note for all populations the `prices` [N, p] to which the laws respond, if any."""
        for name in (self.layout.populations or [""]) if prices is not None else ():
            self.of(name).prices.copy_(cast(Tensor, prices))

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

    def law_within(self, space: ActionSpace, step: int, points: Tensor) -> Law:
        """Return the law of the actions at `points`, where those of `space` are allowed."""
        return space.law(self.law(step, points))

    def single_action(self, step: int, x: Tensor, crowd: States) -> Tensor:
        """Return the real actions at the states `x`, for which the laws of a pure policy stand."""
        space = self.actions_at(step, x, crowd)
        return space.action(free_law(self.law_within(space, step, self.points(x, crowd))).mean)

    def actions_at(self, step: int, x: Tensor, crowd: States | None) -> ActionSpace:
        """Return the actions that are allowed at the states `x`."""
        if not self.layout.varying_bounds:
            return self.layout.action_space
        if "" not in self.layout.bounds:
            return self.saved_actions_at(step, x)
        check_instance("crowd", crowd, States, "one step's crowd, which the action_bounds read")
        assert crowd is not None
        timed = crowd if crowd.step == step else crowd.numbered(step)
        return self.layout.bounds[""].actions_at(x, timed)

    def saved_actions_at(self, step: int, x: Tensor) -> ActionSpace:
        """Return those actions without the game's code, if the policy has kept them."""
        raise RunError(
            "this policy needs its game's action_bounds; load it with mfg.load(run, game=game)"
        )

    def plan_from(self, parameters: Mapping[str, Tensor]) -> Plan:
        """Lay out only the steps' numbers, since no estimator perturbs these parameters."""
        weights = next(iter(parameters.values()))
        shape = (self.layout.steps, len(weights))
        steps = torch.arange(self.layout.steps)[:, None].expand(shape)
        return Plan((steps,), self.like().new_ones(*shape, 1, 1, self.layout.free_dim))

    def act(self, plan: Plan, x: Tensor, crowd: States) -> Law:
        steps, points = plan.coefficients[0][..., 0], self.points(x, crowd)
        if not steps.ndim:
            return self.law_within(self.actions_at(int(steps), x, crowd), int(steps), points)
        # All steps at once. Their families may differ, so only the free moments are given.
        laws = [self.law(step, part) for step, part in zip(steps.tolist(), points, strict=True)]
        return Gaussian(*map(torch.stack, zip(*laws, strict=True)))

    def law_at(self, step: int, x: Tensor, crowd: States) -> Law:
        points = self.points(torch.atleast_2d(x), crowd)
        points = points[0] if x.ndim < points.ndim and len(points) == 1 else points
        return self.law_within(self.actions_at(step, torch.atleast_2d(x), crowd), step, points)

    @torch.no_grad()
    def summary(self, vector: Tensor, field: MeanField, rough: bool = False) -> Schedule:
        """Fit a line to the mean action, and average the variance, under the crowd."""
        rows = []
        for step, crowd in enumerate(field.crowds[:-1]):
            x = crowd.particles
            x = x[:, : max(4 * x.shape[-1], _ROUGH_PARTICLES // len(x))] if rough else x
            mean, variance = (part.flatten(0, 1) for part in self.law_at(step, x, crowd))
            gap = self.layout.gap(crowd, x).flatten(0, 1)
            mean = self.layout.action_space.unwrapped(mean)
            weights = torch.ones_like(gap[None, :, 0])
            rows.append(
                fitted_schedule(
                    gap[None], mean[None], variance[None], weights, x.abs().amax((0, 1))
                )
            )
        return Schedule(*map(torch.cat, zip(*rows, strict=True)))


def fitted_schedule(
    gaps: Tensor, mean: Tensor, variance: Tensor, weights: Tensor, size: Tensor | float = 0.0
) -> Schedule:
    """Fit each step's `mean` action [N, n, k] by a line in the `gaps` [N, n, d] from the crowd.

    The states have the `weights` [N, n], under which the `variance` is averaged. A coordinate in
    which they have no spread, beside their `size`, gets no gain.
    """
    shares = (weights / weights.sum(1, keepdim=True))[:, None]
    centre = shares @ gaps
    centred = gaps - centre
    spread = (shares @ centred.square()).sqrt()
    unit = torch.where(spread > 1e-12 * size, 1 / spread, 0.0)
    standard = centred * unit
    weighted = standard.mT * shares
    gram = weighted @ standard + 1e-12 * torch.eye(gaps.shape[-1]).to(gaps)
    gain = torch.linalg.solve_ex(gram, weighted @ mean).result.mT * unit
    offset = shares @ mean - centre @ gain.mT
    return Schedule(shares @ variance, gain[:, None], offset)


def is_pure(policy: Policy, exploring: bool) -> bool:
    """Tell whether `policy` has one action at each state, so that its laws' widths are probes."""
    return isinstance(policy, StepwisePolicy) and not (exploring or policy.is_random)


def policies_of(policy: Policy) -> dict[str, Policy]:
    """Return each population's policy. A lone one has the empty name."""
    if not isinstance(policy, StepwisePolicy):
        return {"": policy}
    return {name: policy.of(name) for name in policy.layout.populations or [""]}
