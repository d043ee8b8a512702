"""What a backward pass says of a policy and of itself, over all steps."""

import math
from collections.abc import Container, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.approximation import noise_traces
from mfgtorch.bellman import backward_induction
from mfgtorch.equilibrium import Anderson, head_metric
from mfgtorch.errors import DivergenceError
from mfgtorch.policies import AutoPolicy
from mfgtorch.simulation import GROUPS
from mfgtorch.solvers.fitted_q.backup import Findings, QBackup
from mfgtorch.solvers.fitted_q.tuning import TUNING
from mfgtorch.spaces import RelativeNorm

_FLIGHT = 1e16  # an action that no answer can have needed


class FitErrors(NamedTuple):
    """A fit's errors under the `RelativeNorm`: of the mean actions or the deviations, if larger."""

    residual: float = 0.0  # the policy's distance from the fitted best response
    noise: float = 0.0  # that response's standard error
    bias: float = 0.0  # what the audit has surely found in it
    hidden: float = 0.0  # what the audit could have missed
    misfit: float = 0.0  # what the features miss
    unreached: float = 0.0  # the root of the crowd's share that is in steps with too few samples

    def total(self, distance: float) -> float:
        """Return the error estimate of a policy that is this `distance` from the fit's answer."""
        moving = max(distance, TUNING.wide * self.noise, TUNING.unseen * self.hidden)
        return math.hypot(moving, self.bias, self.misfit, self.unreached)


class PassReport:
    """Gathers each step's `findings`. A step counts by the share `alive` [N] that plays it."""

    def __init__(self, findings: Mapping[int, Findings], alive: Tensor) -> None:
        self.steps, self.alive = sorted(findings), alive
        columns = zip(*(findings[step] for step in self.steps), strict=True)
        self.findings = Findings(*map(torch.stack, columns))
        self.shares = alive[self.steps] / alive.sum()
        self.layers = int(self.findings.layers.max())
        self.norm = RelativeNorm(self.findings.best, self.shares[:, None])

    def errors(self, crowd: float = 0.0) -> FitErrors:
        """Return the errors. `crowd` is the relative noise of a crowd that all groups shared."""
        findings = self.findings
        bias, hidden = self._audited()
        misfit = self.norm.squares(findings.fitted - findings.best)
        misfit = misfit + 0.25 * self.norm.squares(findings.finest)
        misfit[1] += self.norm.average(findings.coupling.square()[..., None])[0]
        residual = self.norm.squares(findings.best - findings.old) + self.norm.squares(findings.lag)
        noise = self.norm.squares(findings.noise).sum(0)
        squares = (residual, noise + crowd**2, bias, hidden, misfit, 1 - self.shares.sum())
        return FitErrors(*(float(square.max().clamp_min(0).sqrt()) for square in squares))

    def next_layers(self, errors: FitErrors, asked: int, known: Container[str], goal: float) -> int:
        """Choose the layers of the next fit, where this one was `asked` for so many.

        `known` names the blocks of features that matter.
        """
        if errors.misfit > max(errors.noise / 2, errors.residual / 10, goal / 3):
            # A few wild laws make a misfit too, so a dear layer needs the last one to have helped.
            helped = float(self.norm.squares(self.findings.finest).max()) ** 0.5 > errors.noise
            return self.layers + (self.layers < TUNING.cheap_layers or helped)
        finest = (f"action {kind} {self.layers + 1}" for kind in ("slope", "curvature", "variance"))
        idle = errors.misfit < errors.noise / 10 and not any(name in known for name in finest)
        return max(self.layers - 1, 1) if idle else asked

    def _audited(self) -> tuple[Tensor, Tensor]:
        """Estimate the squared bias from products of different groups, and what could hide."""
        scaled = self.findings.audit / self.norm.units * self.shares.sqrt().view(-1, 1, 1, 1)
        flat = scaled.unflatten(-1, (2, -1)).permute(3, 1, 0, 2, 4)
        flat = flat.flatten(2) / flat.shape[-2:].numel() ** 0.5
        square = flat[:, 0].square().sum(1)
        noise, spread = noise_traces(flat[:, 1:] @ flat[:, 1:].mT)
        error = (2 * spread * GROUPS / (GROUPS - 1)).sqrt()
        return torch.where(square - noise > TUNING.sure * error, square - noise, 0.0), 2 * error


def set_q_residuals(
    policy: AutoPolicy, backup: QBackup, alive: Tensor, anderson: Anderson
) -> PassReport | None:
    """Find the best response, and give `anderson` each step's residual, if any step has a fit.

    A step counts by the share `alive` [N] that plays it.
    """
    findings, residuals, members = {}, {}, torch.arange(TUNING.members, device=alive.device)
    for step, laws, each in filter(None, backward_induction(backup)):
        head, findings[step] = policy.head(step), each
        laws.adopt_basis(head, anderson)
        residuals[step] = laws.weights - head.weights.data, laws.regression.root(members)
    if not findings:
        return None
    report, box = PassReport(findings, alive), policy.layout.action_space.box
    if not report.norm.units.max() < _FLIGHT:
        raise DivergenceError("the actions grow without bound")
    unit = report.norm.units.chunk(2)[0]
    if box:  # the weights are those of the free coordinates
        unit = torch.where(unit.new_tensor(box).isfinite().any(0), 1.0, unit)
    elif policy.layout.action_counts:  # a logit moves a probability by a quarter at most
        unit = unit.new_full((policy.layout.free_dim,), 4.0)
    for step, share in enumerate(alive / alive.mean()):
        weights = policy.head(step).weights
        residual, root = residuals.get(step) or (torch.zeros_like(weights), 0 * weights[:, :1])
        anderson.set_residual(weights, residual, head_metric(root * share.sqrt(), unit))
    return report
