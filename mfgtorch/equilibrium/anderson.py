"""Anderson acceleration of a fixed-point iteration (Anderson, 1965; Walker and Ni, 2011)."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from mfgtorch.approximation import NormalEquations

# Maps changes [features, rows, outputs] of an unknown to vectors [rows, length], whose Euclidean
# lengths are the changes' relative sizes.
Metric = Callable[[Tensor], Tensor]

MEMORY = 20
# The damping: at first, at least, and at least while the residual is of order 1.
_FIRST_SHARE = 0.5
_LEAST_SHARE = 0.01
_LEAST_FAR_SHARE = 0.08
_REGULARISER = 1e-4
_FAINT = 0.05  # the share of the residual below which a change in it is taken for noise
_DISTRUST = 2.0  # of a pair, for each unit of its distance
_FAR = 0.05  # a residual that a step may not go against
_MOST_REFUSALS = 8  # of such steps
_LONGEST = 0.7  # step, relative to the actions


class Anderson(torch.optim.Optimizer):
    """Finds a joint zero of the residuals of several unknowns. Call `set_residual` for each.

    A plain step overshoots wherever agents react strongly to the crowd. So each step combines the
    past `memory` ones in the way that would have cancelled the most of the residual. What is
    left is damped by the ratio of the last step to the change in the residual that it caused.
    That damping is the optimizer's `lr`.

    An unknown is a matrix of [features, outputs]. Its state is one tensor [features, rows,
    outputs], which holds the last step and residual, then the earlier pairs of their changes.
    """

    def __init__(self, parameters: Iterable[nn.Parameter], memory: int = MEMORY) -> None:
        super().__init__(
            parameters, {"memory": memory, "lr": _FIRST_SHARE, "linked": False, "refusals": 0}
        )
        self.metrics: dict[Tensor, Metric] = {}
        self.residual = self.length = 0.0  # the relative sizes of the last residual and step

    def set_residual(self, unknown: Tensor, residual: Tensor, metric: Metric) -> None:
        """Give the next step the map's change of `unknown`, and the way to measure that."""
        unknown.grad = residual
        self.metrics[unknown] = metric

    def unlink(self) -> None:
        """Note that the map has changed, so the next change in the residual teaches nothing."""
        self.param_groups[0]["linked"] = False

    def forget(self) -> None:
        """Note that the map has changed so much that no earlier step teaches anything."""
        self.state.clear()
        self.param_groups[0].update(linked=False, lr=_FIRST_SHARE)

    def transform(
        self, parameter: Tensor, linear: Callable[[Tensor], Tensor], memory: int = MEMORY
    ) -> None:
        """Carry a parameter's past into its new basis, as far back as its `memory` reaches."""
        if parameter in self.state:
            self.state[parameter]["past"] = linear(
                self.state[parameter]["past"][:, : 2 + 2 * memory]
            )

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        """Move every unknown."""
        if closure is not None:
            closure()
        group = self.param_groups[0]
        stacks = [self._stack(parameter, group) for parameter in group["params"]]
        images = (self.metrics[p](stack) for p, stack in zip(group["params"], stacks, strict=True))
        gram = torch.stack([image @ image.T for image in images]).mean(0)
        if group["linked"] and gram[2, 2] > 0:
            # Far from the answer a best response swings wildly, and short steps do not calm it.
            least = max(_LEAST_SHARE, _LEAST_FAR_SHARE * min(float(gram[0, 0]) ** 0.5, 1.0))
            group["lr"] = max(min(self.damping(gram), 1.0, 2 * group["lr"]), least)
        # Rows: the residual, then pairs of a step and the change in the residual.
        changes, pulls = self.system(gram)
        unit = changes.diagonal().clamp_min(1e-300).rsqrt()
        scaled = changes * unit * unit[:, None] + _REGULARISER * torch.eye(len(unit)).to(unit)
        scaled += torch.diag(_FAINT**2 * gram[0, 0] * unit.square())
        # A pair tells of the place where it was taken, so trust it less the further away that is.
        behind = torch.ones_like(changes).tril() - 0.5 * torch.eye(len(unit)).to(unit)
        scaled += torch.diag(_DISTRUST**2 * (behind @ gram[1::2, 1::2] @ behind.T).diagonal())
        mix = unit * NormalEquations(scaled).solve((unit * pulls)[:, None])[:, 0]
        recipe = torch.full_like(gram[0], group["lr"])
        recipe[1::2] = -mix
        recipe[2::2] = -group["lr"] * mix
        # Going against a large residual leads to an equilibrium that repels all play nearby. Only
        # if that keeps happening may there be no other.
        if recipe @ gram[0] < 0 and gram[0, 0] > _FAR**2 and group["refusals"] < _MOST_REFUSALS:
            recipe[1:] = 0
            group["refusals"] = group["refusals"] + 1
        self.residual, self.length = (
            float(v.clamp_min(0).sqrt()) for v in (gram[0, 0], recipe @ gram @ recipe)
        )
        recipe *= min(1.0, _LONGEST / max(self.length, 1e-300))
        for parameter, stack in zip(group["params"], stacks, strict=True):
            move = torch.einsum("fro,r->fo", stack, recipe)
            parameter.add_(move)
            self.state[parameter]["past"] = torch.cat([move[:, None], stack], 1)
            parameter.grad = None
        group["linked"] = True
        self.metrics = {}

    def system(self, gram: Tensor) -> tuple[Tensor, Tensor]:
        """Return the normal equations for the mix that cancels the most of the residual."""
        return gram[2::2, 2::2], gram[2::2, 0]

    def damping(self, gram: Tensor) -> float:
        """Divide the last step's length by that of the change in the residual that it caused."""
        return float((gram[1, 1] / gram[2, 2]).sqrt())

    def _stack(self, parameter: Tensor, group: dict[str, Any]) -> Tensor:
        assert parameter.grad is not None
        residual = parameter.grad[:, None]
        if parameter not in self.state:
            return residual
        move, before, pairs = self.state[parameter]["past"].tensor_split([1, 2], 1)
        newest = [move, residual - before] if group["linked"] else []
        return torch.cat([residual, *newest, pairs], 1)[:, : 1 + 2 * group["memory"]]
