"""What a backward pass says of a policy and of itself, over all steps."""

import math
from collections.abc import Container, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.simulation.rounds import GROUPS
from mfgtorch.training.observed.backward import Findings
from mfgtorch.values.shrinkage import traces

_SURE = 2.5  # standard errors by which an audit's finding must stand out
_WIDE = 2.0  # of an error bar, in standard errors
_CHEAP_LAYERS = 3
_UNSEEN = 0.4  # the weight of a bias that the audit could have missed


class Errors(NamedTuple):
    """Relative, in L² over the crowd and all steps. Each is of the mean actions or of the
    standard deviations, whichever is larger.
    """

    residual: float = 0.0  # the policy's distance from the fitted best response
    noise: float = 0.0  # that response's standard error
    bias: float = 0.0  # what the audit has surely found in it
    hidden: float = 0.0  # what the audit could have missed
    misfit: float = 0.0  # what the features miss
    unreached: float = 0.0  # the root of the crowd's share that is in steps with too few samples

    def total(self, distance: float) -> float:
        """The error estimate of a policy that is this `distance` from the answer on these data."""
        moving = max(distance, _WIDE * self.noise, _UNSEEN * self.hidden)
        return math.hypot(moving, self.bias, self.misfit, self.unreached)


class Reading:
    """From the `findings` of each step. A step counts by the share `alive` [N] that plays it."""

    def __init__(self, findings: Mapping[int, Findings], alive: Tensor) -> None:
        self.steps, self.alive = sorted(findings), alive
        columns = zip(*(findings[step] for step in self.steps), strict=True)
        self.found = Findings(*map(torch.stack, columns))
        self.shares = alive[self.steps] / alive.sum()
        self.layers = int(self.found.layers.max())
        mean, sd = self._mean(self.found.best.square()).chunk(2)
        self.units = torch.cat([mean + 0.01 * sd, sd]).sqrt() + 1e-300

    def relative(self, changes: Tensor) -> Tensor:
        """The squared sizes [..., 2] of `changes` of the laws, [steps, ..., members, 2k]."""
        return self._mean((changes / self.units).square()).unflatten(-1, (2, -1)).mean(-1)

    def errors(self, crowd: float = 0.0) -> Errors:
        """`crowd` is the relative noise of a crowd that all groups have shared."""
        found = self.found
        bias, hidden = self._audited()
        misfit = self.relative(found.fitted - found.best) + 0.25 * self.relative(found.finest)
        misfit[1] += self._mean(found.coupling.square()[..., None])[0]
        residual = self.relative(found.best - found.old) + self.relative(found.lag)
        noise = self.relative(found.noise).sum(0)
        squares = (residual, noise + crowd**2, bias, hidden, misfit, 1 - self.shares.sum())
        return Errors(*(float(square.max().clamp_min(0).sqrt()) for square in squares))

    def next_layers(self, errors: Errors, asked: int, known: Container[str], goal: float) -> int:
        """Those for the next fit, where this one was `asked` for so many.

        `known` names the blocks of features that matter.
        """
        if errors.misfit > max(errors.noise / 2, errors.residual / 10, goal / 3):
            # A few wild laws make a misfit too, so a dear layer needs the last one to have helped.
            helped = float(self.relative(self.found.finest).max()) ** 0.5 > errors.noise
            return self.layers + (self.layers < _CHEAP_LAYERS or helped)
        finest = (f"choice {kind} {self.layers + 1}" for kind in ("slope", "curvature", "variance"))
        idle = errors.misfit < errors.noise / 10 and not any(name in known for name in finest)
        return max(self.layers - 1, 1) if idle else asked

    def _mean(self, values: Tensor) -> Tensor:
        return torch.tensordot(self.shares, values.mean(-2), 1)

    def _audited(self) -> tuple[Tensor, Tensor]:
        """A square less its noise is the sum of the products of different groups' findings."""
        scaled = self.found.audit / self.units * self.shares.sqrt().view(-1, 1, 1, 1)
        flat = scaled.unflatten(-1, (2, -1)).permute(3, 1, 0, 2, 4)
        flat = flat.flatten(2) / flat.shape[-2:].numel() ** 0.5
        square = flat[:, 0].square().sum(1)
        noise, spread = traces(flat[:, 1:] @ flat[:, 1:].mT)
        error = (2 * spread * GROUPS / (GROUPS - 1)).sqrt()
        return torch.where(square - noise > _SURE * error, square - noise, 0.0), 2 * error
