"""An `AutoPolicy` as the unknown of the fixed point: the weights of each step's head."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.approximation import Basis, Regression
from mfgtorch.equilibrium.anderson import Anderson, Metric
from mfgtorch.policies import Head
from mfgtorch.spaces import Family

_FORM_WEIGHT = 0.1  # of a law's shape in the residual, beside its mean and deviation


class FittedLaws(NamedTuple):
    """One step's best laws, as `weights` [size, outputs] of a `basis`."""

    basis: Basis
    family: Family
    weights: Tensor
    points: Tensor  # [n, D], at which the `regression` has found them
    regression: Regression

    def adopt_basis(self, head: Head, anderson: Anderson, refit: bool = True) -> None:
        """Carry `head`, and what `anderson` remembers of it, to this family and this basis."""

        def carry(weights: Tensor) -> Tensor:
            if self.family is not head.family:
                weights = weights[..., : 2 * head.action_dim]
            if refit:
                values = head.outputs(self.points, weights).flatten(1)
                weights = self.regression.solve(values).unflatten(1, weights.shape[1:])
            return torch.nn.functional.pad(weights, (0, self.weights.shape[1] - weights.shape[-1]))

        anderson.transform(head.weights, carry)
        head.assign(self.basis, self.family, carry(head.weights.data).clone())


def head_metric(root: Tensor, unit: Tensor) -> Metric:
    """Measure changes of a head's weights by the relative change of its laws over the crowd.

    `root` comes from `Regression.root`, and `unit` [k] is that for errors of the mean action.
    """
    dim = len(unit)

    def image(stack: Tensor) -> Tensor:
        form = stack.shape[-1] - 2 * dim
        shapes = unit.new_full((form,), _FORM_WEIGHT * (dim / max(form, 1)) ** 0.5)
        scales = torch.cat([1 / unit, torch.ones_like(unit), shapes]) / dim**0.5
        return (torch.einsum("fg,fro->rgo", root, stack) * scales).flatten(1)

    return image
