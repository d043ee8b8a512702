"""Gradients through an equilibrium, by the implicit function theorem."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mfgtorch.analysis.answer import Differentiable, Drift, answer_at, tables_of
from mfgtorch.analysis.gradients import Gradients
from mfgtorch.analysis.restoring import check_on_grid, snapshot
from mfgtorch.games import Problem
from mfgtorch.reporting.result import Result
from mfgtorch.solvers.grid.linear.beliefs import Key
from mfgtorch.torch_state import plain_torch


@plain_torch()
def differentiate(game: Problem, result: Result) -> Differentiable:
    """Return the answer `result` again, with gradients to the tensors that `game` reads.

    Its `mean_field`, `policy`, `prices` and `value` carry them, with the crowd's reaction. A
    backward pass is one adjoint solve, whatever the number of parameters. It is then held against
    a difference in one direction.

    Raises:
        SettingError: `result` is not the grid's equilibrium of `game`, or the game reads no tensor
            that requires gradients.
        NotDifferentiableError: A parameter passes through NumPy or moves a jump. A backward pass
            raises it at a singular equilibrium.

    >>> import mfgtorch as mfg, torch
    >>> game = mfg.Anarchy(sigma=torch.tensor(0.5, dtype=torch.float64, requires_grad=True))
    >>> result = mfg.solve(game, settings=mfg.Settings(progress=False))
    >>> mfg.differentiate(game, result).value.backward()
    >>> round(float(game.sigma.grad), 2)
    -1.26
    """
    check_on_grid(game, result)
    with torch.no_grad(), np.errstate(all="ignore"):
        gradients = Gradients(snapshot(game), result)
    tensors = gradients.parameters.tensors
    tables = tables_of(gradients.response.belief, result)
    taped = dict(zip(tables, _Implicit.apply(gradients, tables, *tensors), strict=True))
    drifts = [
        Drift(mdp, (tensors[index] - tensors[index].detach()).flatten()[entry] / step)
        for (index, entry), (mdp, step) in gradients.moving_cells.items()
    ]
    return answer_at(gradients.response, result, taped, drifts)


class _Implicit(torch.autograd.Function):
    """Maps the parameters to the tables of the equilibrium."""

    @staticmethod
    def forward(
        context: Any, gradients: Gradients, tables: dict[Key, Tensor], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        context.gradients = gradients
        context.keys = list(tables)
        context.save_for_backward(*tensors)
        context.set_materialize_grads(False)
        return tuple(table.clone() for table in tables.values())

    @staticmethod
    @once_differentiable
    def backward(context: Any, *slopes: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors = context.saved_tensors  # torch refuses if one has been changed in place
        pairs = zip(context.keys, slopes, strict=True)
        given = {key: slope.numpy() for key, slope in pairs if slope is not None}
        with plain_torch(), torch.no_grad(), np.errstate(all="ignore"):
            found = context.gradients.of(given)
        return None, None, *(torch.tensor(g).to(t) for g, t in zip(found, tensors, strict=True))
