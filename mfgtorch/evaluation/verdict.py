"""Whether a run has found an equilibrium of a `Game`, and if not what limits it."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import torch

from mfgtorch.equilibrium import FEEDBACK, Limit, Settings
from mfgtorch.errors import DivergenceError
from mfgtorch.evaluation.study import Verdict
from mfgtorch.policies import StepwisePolicy, laws_over
from mfgtorch.population import MeanField
from mfgtorch.simulation import AllowanceError
from mfgtorch.spaces import Distance, Gaussian

if TYPE_CHECKING:
    from mfgtorch.evaluation.game_study import GameStudy

_SMALL = 1e-3  # an error whose feedback is not worth measuring
_MARGIN = 1.25  # between what the grid and the audit see, and on what only the grid does
_COARSE = 0.01  # a residual that is beyond the errors of the grid and the audit
_CLASS = Limit("policy_class", "use policy=auto")
_UNBOUNDED = "a deviation gains without bound; lower lambda_ce, or make large actions cost more"
_BEYOND = "a better response lies beyond the solver's samples; raise particles, or use solver=grid"


def judge_in_game(study: "GameStudy", verdict: Verdict, belief: MeanField, check: bool) -> Verdict:
    """Check a solver's own `verdict` against a best response that no policy class limits.

    The estimate of `policy=auto` knows no class either, so only with `check` is it checked.
    """
    (estimate, limit), bar = verdict, study.settings.bar
    free = isinstance(study.policy, StepwisePolicy)
    if estimate is None or (free and not check):
        return verdict
    exact = None if study.planning else study.certificate
    if exact and exact.figures.exploitability == math.inf:
        return Verdict(None, limit or Limit("population", _UNBOUNDED))
    try:
        error, missed = _measured(study, estimate, bar, free)
        floor = 0.0 if free or error <= bar else _class_floor(study)
    except AllowanceError:
        if free:
            return Verdict(estimate, limit)
        remedy = "raise max_transitions, which left no room to check the answer"
        return Verdict(None, limit or Limit("budget", remedy))
    except DivergenceError as cause:
        return Verdict(None, limit or Limit("population", f"checking the answer failed: {cause}"))
    if error <= bar:
        return Verdict(error, limit)
    if missed:
        return Verdict(error, Limit("policy_class", _BEYOND))
    if free:
        return Verdict(error, limit or Limit("noise", "raise particles"))
    if floor > bar:
        return Verdict(error, _CLASS)
    if error < 2 * estimate:
        return Verdict(error, limit or Limit("noise", "set outer_iterations in place of tolerance"))
    return Verdict(error, _small_crowd(study, belief, error) or limit or _CLASS)


def _measured(study: "GameStudy", estimate: float, bar: float, free: bool) -> tuple[float, bool]:
    """Return the policy's error, and whether the grid's response is far better than the audit's.

    The costly distance from the equilibrium is measured only where the residual leaves doubt.
    """
    audit = replace(study.audit, planning=True) if study.planning else None
    residual = (audit.best_response if audit else study.best_response()).residual
    if free and residual <= estimate:  # that estimate has measured the feedback, and is borne out
        return estimate, False
    rough = FEEDBACK * residual
    if rough <= (bar if free else max(estimate, min(_SMALL, bar))):
        return max(estimate, rough), False
    audit = audit or study.audit
    gap = audit.distance_from_equilibrium(min(max(estimate, _SMALL), bar) / 4)
    doubtful = study.certificate and not study.planning and residual > max(gap, _COARSE)
    if doubtful and residual > _MARGIN * audit.best_response.residual:
        return max(estimate, _MARGIN * residual), gap <= bar
    return max(estimate, min(gap, rough) if free else gap), False


@torch.no_grad()
def _class_floor(study: "GameStudy") -> float:
    """Measure how far the best response is from one variance a step, and from any line."""
    best, field = study.best_response().deviation, study.population
    variance, gain, offset = best.summary(best.vector(), field, rough=True)
    assert gain is not None and offset is not None
    pairs = []
    for step, law in enumerate(laws_over(best, field)):
        gap = best.layout.gap(field[step], field.probes(step))
        mean = gap @ gain[step, 0].T + offset[step, 0] if study.policy.linear else law.mean
        pairs.append((Gaussian(mean, variance[step, 0]), law))
    return Distance.of(pairs, field.alive[:-1]).worst(study.simulator.entropy.exploring)


def _small_crowd(study: "GameStudy", belief: MeanField, error: float) -> Limit | None:
    """Blame a crowd that is smaller than the audit's, if its noise could explain `error`."""
    scenarios, each = belief[0].particles.shape[:2]
    if study.model.common_dim and scenarios < 32 and error < 2 / math.sqrt(scenarios):
        return Limit("noise", "raise scenarios")
    if scenarios * each < Settings.particles and error < 4 / math.sqrt(each):
        return Limit("noise", "raise particles")
    return None
