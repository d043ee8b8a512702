"""Whether a run has found an equilibrium of the game, and if not what limits it."""

import math
from typing import NamedTuple

from mfgtorch.errors import DivergenceError
from mfgtorch.evaluation.audit import Audit
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.game_study import GameStudy
from mfgtorch.evaluation.study import Study
from mfgtorch.grid.exploitability import Certificate
from mfgtorch.policies import AutoPolicy
from mfgtorch.simulation.simulator import AllowanceError
from mfgtorch.training.learner import Learner, Limit
from mfgtorch.training.settings import Settings
from mfgtorch.training.stopping import converged, stop_reason

_FEEDBACK = 3.0  # how much the crowd's reaction is taken to enlarge a residual, unless measured
_SMALL = 1e-3  # an error whose feedback is not worth measuring
_FREE_CLASS = "use policy=auto"


class Verdict(NamedTuple):
    """The `limit` is None if the run has converged."""

    error: float | None
    limit: Limit | None

    def checked(self, exact: Certificate, estimate: Interval | None, tolerance: float) -> "Verdict":
        """Overruled, if the grid has found a far better reply than the sweeps did."""
        missed = estimate is not None and exact.exploitability > 2 * estimate.high
        if self.error is None or not missed or not self.error < exact.residual < math.inf:
            return self
        if exact.residual <= tolerance:
            return self._replace(error=exact.residual)
        remedy = "a better reply lies beyond the learner's samples; use solver=grid"
        return Verdict(exact.residual, self.limit or Limit("policy_class", remedy))


def verdict_on(learner: Learner, study: Study) -> Verdict:
    """From the learner's own estimate, and in a `Game` from an audit that no class limits."""
    assert learner.assessment is not None
    own, tolerance = learner.assessment.error, learner.settings.bar
    limit = None
    if not converged(learner):
        limit = learner.limit(tolerance) or Limit("budget", f"raise {stop_reason(learner)}")
    if own is None or not isinstance(study, GameStudy):
        return Verdict(own, limit)
    try:
        audit = study.audit
        error = max(own, _audited(audit, own, tolerance))
    except AllowanceError:
        return Verdict(
            None,
            limit
            or Limit("budget", "raise max_transitions, which left no room to check the answer"),
        )
    except DivergenceError as cause:
        return Verdict(
            None, limit or Limit("population", f"the check of the answer failed: {cause}")
        )
    if error <= tolerance:
        return Verdict(error, limit)
    if isinstance(audit.policy, AutoPolicy):
        return Verdict(error, limit or Limit("noise", "lower tolerance, or raise particles"))
    if audit.class_floor() > tolerance:
        return Verdict(error, Limit("policy_class", _FREE_CLASS))
    if limit and error < 2 * own:
        return Verdict(error, limit)
    return Verdict(
        error, _small_crowd(learner, error) or limit or Limit("policy_class", _FREE_CLASS)
    )


def _audited(audit: Audit, own: float, tolerance: float) -> float:
    """The policy's error. The costly distance is measured only where the residual leaves doubt."""
    residual = audit.reply.residual
    if isinstance(audit.policy, AutoPolicy):  # its own estimate has measured the feedback
        return (
            residual if residual <= max(own, tolerance) else min(residual, audit.distance(own / 4))
        )
    if _FEEDBACK * residual <= max(own, min(_SMALL, tolerance)):
        return _FEEDBACK * residual
    return audit.distance(min(max(own, _SMALL), tolerance) / 4)


def _small_crowd(learner: Learner, error: float) -> Limit | None:
    """Blames a crowd that is smaller than the audit's, if its noise could explain `error`."""
    scenarios, members = learner.field[0].particles.shape[:2]
    if learner.policy.layout.common_noise and scenarios < 32 and error < 2 / math.sqrt(scenarios):
        return Limit("noise", "raise scenarios")
    if scenarios * members < Settings.particles and error < 4 / math.sqrt(members):
        return Limit("noise", "raise particles")
    return None
