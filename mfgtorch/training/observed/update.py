"""Turns a backward pass into the residual that `Pace` steps along."""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from mfgtorch.errors import DivergenceError
from mfgtorch.policies import AutoPolicy
from mfgtorch.training.observed.backward import MEMBERS, Findings, Response
from mfgtorch.training.observed.pace import Pace
from mfgtorch.training.observed.reading import Reading
from mfgtorch.training.sweeps.update import carried, metric

_FLIGHT = 1e16  # an action that no answer can have needed


def aim(
    policy: AutoPolicy, responses: Iterable[Response], alive: Tensor, pace: Pace
) -> Reading | None:
    """Set each head's `grad` to its way to the response, and tell `pace` how to measure that.

    A step counts by the share `alive` [N] that plays it. Without any response there is no reading.
    """
    findings, roots = dict[int, Findings](), dict[int, Tensor]()
    for found in responses:
        head, refit = policy.head(found.step), (found.points, found.regression)
        carry = partial(carried, head, found.family, found.weights.shape[1], refit)
        pace.transform(head.weights, carry)
        head.assign(found.basis, found.family, carry(head.weights.data))
        head.weights.grad = found.weights - head.weights.data
        findings[found.step] = found.findings
        roots[found.step] = found.regression.root(torch.arange(MEMBERS, device=alive.device))
    if not findings:
        return None
    reading = Reading(findings, alive)
    size, box = reading.units.chunk(2)[0], policy.layout.box
    if not reading.units.max() < _FLIGHT:
        raise DivergenceError("the actions grow without bound")
    if box:  # the weights are those of the free coordinates
        size = torch.where(size.new_tensor(box).isfinite().any(0), 1.0, size)
    for step, share in enumerate(alive / alive.mean()):
        weights = policy.head(step).weights
        if step not in roots:
            weights.grad, roots[step] = (
                torch.zeros_like(weights),
                weights.new_zeros(len(weights), 1),
            )
        pace.metrics.append(metric(roots[step] * share.sqrt(), size))
    return reading
