"""Turns a sweep's fits into the residual that Anderson's rule needs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.laws import Mapped
from mfgtorch.policies.auto import Head
from mfgtorch.training.sweeps.anderson import Anderson
from mfgtorch.training.sweeps.backward import Quality, Sweep
from mfgtorch.training.sweeps.refinement import relative
from mfgtorch.values.fit import Regression

_PINNED = 3.0  # a free coordinate that is all but on its bound
_FORM_WEIGHT = 0.1  # of a law's shape in the residual, beside its mean and deviation


class Response(NamedTuple):
    """What a whole sweep found, apart from the laws."""

    size: Tensor  # [k], the unit for errors of the mean action
    misfit: float
    value_misfit: float
    payoff: float
    lost: float  # the largest share of the crowd that has no best response in one step
    lost_step: int


def aim(sweep: Sweep, anderson: Anderson) -> Response:
    """Run `sweep`, and set each head's `grad` to its distance from the best response."""
    found: list[Quality] = []
    for fit in sweep:
        head = sweep.policy.head(fit.step)
        refit = (fit.points, fit.regression) if fit.renewed else None
        carry = partial(carried, head, fit.family, fit.weights.shape[-1], refit)
        anderson.transform(head.weights, carry)
        weights, dim = carry(head.weights.data), head.action_dim
        if fit.shortfall:  # the policy takes over from the sweep's incumbent
            weights = torch.cat([fit.shortfall.weights, fit.weights[:, 2 * dim :]], 1)
        if sweep.first or not sweep.entropy.total:  # the old variances mean nothing
            weights[:, dim:] = fit.weights[:, dim:]
        if sweep.first and not fit.shortfall and (box := sweep.dynamics.box):
            # From a bound the way is long in free coordinates, so begin close to the response.
            side = (weights[0, :dim] - box.held(weights[0, :dim], _PINNED)).sign()
            weights[:, :dim] = torch.where(side != 0, fit.weights[:, :dim], weights[:, :dim])
            weights[0, :dim] += side
        head.assign(fit.basis, fit.family, weights)
        head.weights.grad = fit.weights - weights
        found.insert(0, fit.quality)
    # Each step counts by the share of agents who are still there.
    alive = found[0].size.new_tensor([step.alive for step in found])
    shares = alive / alive.mean()
    size = (shares @ torch.stack([step.size for step in found]).square() / len(found)).sqrt()
    anderson.metrics += [
        metric(step.root * share.sqrt(), size) for step, share in zip(found, shares, strict=True)
    ]
    worst = max(range(len(found)), key=lambda step: found[step].lost)
    return Response(
        size,
        relative(shares @ torch.stack([step.misfit for step in found]) / len(found), size),
        (sweep.terminal_misfit + sum(step.alive * step.value_misfit for step in found)) ** 0.5,
        found[0].payoff,
        found[worst].lost,
        worst,
    )


def carried(
    head: Head,
    family: type[Mapped] | None,
    outputs: int,
    refit: tuple[Tensor, Regression] | None,
    weights: Tensor,
) -> Tensor:
    """`weights` of `head`, [size, ..., outputs], in another family and with that many `outputs`.

    With `refit` they go to another basis too, by a regression at some points.
    """
    if family is not head.family:
        weights = weights[..., : 2 * head.action_dim]
    if refit:
        values = head.outputs(refit[0], weights).flatten(1)
        weights = refit[1].solve(values).unflatten(1, weights.shape[1:])
    return torch.nn.functional.pad(weights, (0, outputs - weights.shape[-1]))


def metric(root: Tensor, size: Tensor) -> Callable[[Tensor], Tensor]:
    """Measures changes of one head's weights by the relative change of its laws over the crowd."""
    dim = len(size)

    def image(stack: Tensor) -> Tensor:
        form = stack.shape[-1] - 2 * dim
        shapes = size.new_full((form,), _FORM_WEIGHT * (dim / max(form, 1)) ** 0.5)
        units = torch.cat([1 / size, torch.ones_like(size), shapes]) / dim**0.5
        return (torch.einsum("fg,fro->rgo", root, stack) * units).flatten(1)

    return image
