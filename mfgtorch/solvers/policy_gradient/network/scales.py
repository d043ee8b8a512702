"""The units in which a network sees states and gives actions, as measured on pilot walks."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import torch
from torch import Tensor

from mfgtorch.approximation import affine_fit, standardising
from mfgtorch.policies import DeepPolicy
from mfgtorch.policies.deep import NO_LOG_SD
from mfgtorch.population import States
from mfgtorch.simulation.walk import Act, Choice, Track, gradients_of
from mfgtorch.solvers.policy_gradient.network.tuning import TUNING
from mfgtorch.spaces import ActionSpace

Walk = Callable[[Mapping[str, Act]], dict[str, Track]]  # always on the same noise

# The search comes from below, since beyond a function's first bend a secant means nothing.
_FIRST_UNIT, _LEAST_STAKE = 1e-3, 0.1
_LARGEST_CHANGE = 10.0  # of a unit, in one secant step


class _Search:
    """One population's search for the size of its best actions, starting from idle agents."""

    def __init__(self, policy: DeepPolicy, temperature: float) -> None:
        self.space, self.temperature = policy.layout.action_space, temperature
        self.mean, self.log_sd = policy.network.offset[0].clone().chunk(2)
        self.widest = _widths(self.space, temperature > 0, self.mean)
        self.unit = torch.full_like(self.mean, _FIRST_UNIT).minimum(self.widest)

    def act(self, signs: Tensor | None, step: int, x: Tensor, crowd: States) -> Choice:
        mean = self.mean if signs is None else self.mean + signs * self.unit
        mean = mean if self.temperature else self.space.clamp(mean)
        shape = (*x.shape[:-1], -1)
        return Choice(*(p.expand(shape).clone().requires_grad_() for p in (mean, self.log_sd)))

    def update(self, base: Choice, change: Tensor, moved: Tensor) -> float:
        """Take a secant step, from the gradients `base` and their `change` as actions `moved`."""
        curvature = ((change * moved).mean((0, 1, 2)) / moved.square().mean((0, 1))).abs()
        pull = base.mean.square().mean((0, 1, 2)).sqrt()
        # An action that nothing pulls at yet is still given room to cost a share of the others.
        stake = (pull * self.unit).nan_to_num(0.0).mean()
        wanted = torch.maximum(pull / curvature, (_LEAST_STAKE * stake / curvature).sqrt())
        wanted = torch.where((stake > 0) & (pull + curvature > 0), wanted, self.widest.clamp_max(1))
        ratio = torch.where((pull + curvature).isfinite(), wanted / self.unit, 0.0).nan_to_num(1e9)
        ratio = ratio.clamp(1 / _LARGEST_CHANGE, _LARGEST_CHANGE).minimum(self.widest / self.unit)
        self.unit, steps = self.unit * ratio, ratio.log()
        if self.temperature:  # for a curvature h the gradient is λ - hσ², and λ / h is best
            cost = (1 - base.log_sd.mean((0, 1, 2)) / self.temperature).nan_to_num(math.inf)
            widening = -0.5 * cost.clamp(_LARGEST_CHANGE**-2, _LARGEST_CHANGE**2).log()
            widening = widening.minimum(self.widest.log() - self.log_sd)
            self.log_sd, steps = self.log_sd + widening, torch.cat([steps, widening])
        return float(steps.abs().max())


def stiffness_of(gradients: Tensor, unit: Tensor) -> Tensor:
    """Return the curvature [k] at which the `gradients` [N, m, k] call for a step of one `unit`.

    An action whose gradient is still 0 gets the floor that `find_units` assumed for it.
    """
    stakes = gradients.square().mean((0, 1)).sqrt() * unit
    return stakes.maximum(_LEAST_STAKE * stakes.mean()) / unit.square()


def _widths(space: ActionSpace, exploring: bool, like: Tensor) -> Tensor:
    """Return the largest useful unit of each action. Between bounds, free coordinates have 1."""
    if not space.box:
        return torch.full_like(like, math.inf)
    widths = like.new_tensor(space.box[1]) - like.new_tensor(space.box[0])
    return torch.where(widths.isfinite(), 1.0, widths) if exploring else widths / 2


@torch.enable_grad()
def find_units(
    policies: Mapping[str, DeepPolicy],
    walk: Walk,
    signs: Mapping[str, Tensor],
    temperature: float,
    delta: float,
) -> None:
    """Give idle `policies` the unit of their actions, and about the right exploration.

    The unit is the length of Newton's step for a constant action. Each agent moves by one unit in
    the direction of its `signs` [C, n, k], which gives the curvature (Hutchinson, 1990).
    """
    searches = {name: _Search(policy, temperature) for name, policy in policies.items()}
    for _ in range(TUNING.secants):
        still = walk({name: partial(each.act, None) for name, each in searches.items()})
        moved = walk({name: partial(each.act, signs[name]) for name, each in searches.items()})
        before, after = gradients_of(still, 1 / delta), gradients_of(moved, 1 / delta)
        changes = [
            search.update(
                before[name],
                after[name].mean - before[name].mean,
                (moved[name].choices[0].mean - still[name].choices[0].mean).detach(),
            )
            for name, search in searches.items()
        ]
        if max(changes) < 0.5 * math.log(TUNING.settled):
            break
    for name, search in searches.items():
        network, dim = policies[name].network, len(search.unit)
        network.unit[:, :dim] = search.unit.maximum(0.1 * search.log_sd.exp() * (temperature > 0))
        network.offset[:, dim:] = search.log_sd if temperature else NO_LOG_SD + search.unit.log()


@torch.no_grad()
def rescale(
    policy: DeepPolicy, points: Tensor, outputs: Tensor, generator: torch.Generator, learned: bool
) -> tuple[Tensor, float]:
    """Restart `policy` as the affine fit to `outputs` at `points` [N, m, ·], in new units.

    The outputs' units only follow outputs that were `learned`. Return the standardised points,
    and the largest factor by which a scale has changed.
    """
    network, dim, reader = policy.network, policy.layout.action_dim, policy.reader
    centre, gain = standardising(points)
    gain = reader.limited(gain)
    offset, unit = outputs.mean(1), network.unit.clone()
    if learned:
        size = outputs[..., :dim].var(1) + 0.1 * offset[:, :dim].square()
        size = size + 0.01 * (2 * offset[:, dim:]).exp()
        unit[:, :dim] = (0.5 * (size + size.mean(0))).sqrt().maximum(unit[:, :dim] / 3)
        if not policy.exploring:  # outputs beyond a bound are no actions
            widest = _widths(policy.layout.action_space, False, unit[0, :dim])
            unit[:, :dim] = unit[:, :dim].minimum(2 * widest)
    both = (gain > 0) & (network.gain > 0)
    changes = [
        torch.where(both, gain / network.gain, 1.0).log().square().mean(0).sqrt().exp(),
        (unit[:, :dim] / network.unit[:, :dim]).log().square().mean(0).sqrt().exp(),
        ((centre - network.centre) * gain).square().mean(0).sqrt() + 1,
    ]
    inputs = (points - centre[:, None]) * gain[:, None]
    targets = torch.where(unit[:, None] > 0, (outputs - offset[:, None]) / unit[:, None], 0.0)
    network.restart(generator)
    network.affine.copy_(affine_fit(inputs, targets)[0])
    for name, value in (("centre", centre), ("gain", gain), ("offset", offset), ("unit", unit)):
        getattr(network, name).copy_(value)
    return inputs, float(torch.cat(changes).max())


@torch.no_grad()
def focus(policy: DeepPolicy, residuals: Tensor) -> None:
    """Turn the first layer towards the directions in which the value is not quadratic.

    They span the `residuals` [N - 1, m, d] of the costates' affine fits: an active subspace
    (Constantine, 2015). The other directions keep some weight.
    """
    network, dim = policy.network, residuals.shape[-1]
    gain = network.gain[1:, None, :dim]
    rows = torch.where(gain > 0, residuals / gain, 0.0).flatten(0, 1)
    sizes, axes = torch.linalg.eigh(rows.T @ rows)
    if sizes.sum() > 0:
        weights = (0.9 * sizes.clamp_min(0) / sizes.mean() + 0.1).sqrt()
        network.first[:dim] = ((axes * weights) @ axes.T).float() @ network.first[:dim]
