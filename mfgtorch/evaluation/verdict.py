"""Whether a run has found an equilibrium of the game, and if not what limits it."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from mfgtorch.errors import DivergenceError
from mfgtorch.evaluation.differences import Difference, laws_over, members
from mfgtorch.evaluation.game_study import GameStudy
from mfgtorch.evaluation.observed_study import ObservedStudy
from mfgtorch.evaluation.study import Study
from mfgtorch.laws import Gaussian
from mfgtorch.policies import AutoPolicy
from mfgtorch.simulation.simulator import AllowanceError
from mfgtorch.training.learner import Learner, Limit
from mfgtorch.training.settings import Settings
from mfgtorch.training.stopping import converged, stop_reason

_FEEDBACK = 3.0  # how much the crowd's reaction is taken to enlarge a residual, unless measured
_SMALL = 1e-3  # an error whose feedback is not worth measuring
_MARGIN = 1.25  # between what the grid and the sweeps see, and on what only the grid does
_COARSE = 0.01  # a residual that is beyond the errors of the grid and the sweeps
_CLASS = Limit("policy_class", "use policy=auto")
_UNBOUNDED = "a deviation gains without bound; lower lambda_ce, or make large actions cost more"
_STOPPED = "a callback stopped the run; resume it without that callback"
_BEYOND = "a better reply lies beyond the learner's samples; raise particles, or use solver=grid"


class Verdict(NamedTuple):
    """The `limit` is None if the run has converged."""

    error: float | None
    limit: Limit | None


def verdict_on(learner: Learner, study: Study, check: bool) -> Verdict:
    """From the learner's own estimate, and in a `Game` from a best response that no class limits.

    The sweeps' own estimate knows no class either, so only with `check` is it checked.
    """
    assert learner.assessment is not None
    own, bar = learner.assessment.error, learner.settings.bar
    free, limit = isinstance(study.policy, AutoPolicy), None
    if not converged(learner):
        cap = stop_reason(learner)
        limit = learner.limit(bar) or Limit("budget", f"raise {cap}" if cap else _STOPPED)
    if own is not None and check and isinstance(study, ObservedStudy):
        return _observed(study, own, bar, limit)
    if own is None or not isinstance(study, GameStudy) or (free and not check):
        return Verdict(own, limit)
    exact = None if study.planning else study.certificate
    if exact and exact.finding.exploitability == math.inf:
        return Verdict(None, limit or Limit("population", _UNBOUNDED))
    try:
        error, missed = _measured(study, own, bar)
        floor = 0.0 if free or error <= bar else _class_floor(study)
    except AllowanceError:
        if free:
            return Verdict(own, limit)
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
    if error < 2 * own:
        return Verdict(error, limit or Limit("noise", "set outer_iterations in place of tolerance"))
    return Verdict(error, _small_crowd(learner, error) or limit or _CLASS)


def _observed(study: ObservedStudy, own: float, bar: float, limit: Limit | None) -> Verdict:
    """That learner's estimate knows no class either. Fresh rounds can only raise it."""
    try:
        error = max(own, study.residual())
    except AllowanceError:
        return Verdict(own, limit)
    remedy = "fresh rounds show a better reply; resume with a smaller tolerance"
    return Verdict(error, limit or (Limit("noise", remedy) if error > bar else None))


def _measured(study: GameStudy, own: float, bar: float) -> tuple[float, bool]:
    """The policy's error, and whether the grid has found a far better reply than sweeps can.

    The costly distance from the equilibrium is measured only where the residual leaves doubt.
    """
    audit = replace(study.audit, planning=True) if study.planning else None
    residual = (audit.reply if audit else study.reply()).residual
    free = isinstance(study.policy, AutoPolicy)
    if free and residual <= own:  # that estimate has measured the feedback, and is borne out
        return own, False
    rough = _FEEDBACK * residual
    if rough <= (bar if free else max(own, min(_SMALL, bar))):
        return max(own, rough), False
    audit = audit or study.audit
    distance = audit.distance(min(max(own, _SMALL), bar) / 4)
    doubtful = study.certificate and not study.planning and residual > max(distance, _COARSE)
    if doubtful and residual > _MARGIN * audit.reply.residual:
        return max(own, _MARGIN * residual), distance <= bar
    return max(own, min(distance, rough) if free else distance), False


@torch.no_grad()
def _class_floor(study: GameStudy) -> float:
    """How far the best response is from one variance a step, and for a linear policy a line."""
    best, field = study.reply().deviation, study.population
    variance, gain, offset = best.summary(best.vector(), field, rough=True)
    assert gain is not None and offset is not None
    pairs = []
    for step, law in enumerate(laws_over(best, field)):
        gap = best.layout.gap(field[step], members(field[step]))
        mean = gap @ gain[step, 0].T + offset[step, 0] if study.policy.linear else law.mean
        pairs.append((Gaussian(mean, variance[step, 0]), law))
    return Difference.of(pairs, field).worst(study.simulator.entropy.total > 0)


def _small_crowd(learner: Learner, error: float) -> Limit | None:
    """Blames a crowd that is smaller than the audit's, if its noise could explain `error`."""
    scenarios, each = learner.field[0].particles.shape[:2]
    if learner.policy.layout.common_noise and scenarios < 32 and error < 2 / math.sqrt(scenarios):
        return Limit("noise", "raise scenarios")
    if scenarios * each < Settings.particles and error < 4 / math.sqrt(each):
        return Limit("noise", "raise particles")
    return None
