"""From a learner's final state to a `Result`."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from mfgtorch.errors import DivergenceError, GameError, SettingError
from mfgtorch.evaluation.game_study import GameStudy, studies_of
from mfgtorch.evaluation.observed_study import ObservedStudy
from mfgtorch.evaluation.observer import Observer
from mfgtorch.evaluation.reference import Metrics
from mfgtorch.evaluation.study import Study
from mfgtorch.evaluation.verdict import Verdict, verdict_on
from mfgtorch.grid.reach import obstacle
from mfgtorch.policies import Policy
from mfgtorch.policies.stepwise import policies_of
from mfgtorch.population import MeanField
from mfgtorch.population.survivors import check_survivors
from mfgtorch.reporting.result import Result, Table
from mfgtorch.runs.job import Job
from mfgtorch.runs.union import curves_of, united
from mfgtorch.simulation.checks import check_played
from mfgtorch.simulation.jumps import jumping_function
from mfgtorch.simulation.rounds import GROUPS, Opaque
from mfgtorch.simulation.simulator import AllowanceError
from mfgtorch.spelling import spelled
from mfgtorch.training.learner import Learner, Limit
from mfgtorch.training.observed.module import ObservingLearner
from mfgtorch.training.stopping import cap_of, stop_reason
from mfgtorch.training.sweeps.module import SweepLearner

Figure = TypeVar("Figure")
_BLIND = Limit("policy_class", "autograd misses a jump; use policy=auto")
_FEW = 1e-4
_CHECKED = 4  # paths of the last fit for each fresh one that checks it


@dataclass
class Attempts:
    """Runs evaluations. One that cannot be done is noted in `skipped`, and costs no other."""

    skipped: dict[str, str] = field(default_factory=dict)
    cap: str = "max_transitions"  # the setting that limits them

    def __call__(self, name: str, evaluation: Callable[[], Figure]) -> Figure | None:
        try:
            return evaluation()
        except AllowanceError:
            self.skipped[name] = f"{self.cap} leaves no room for it"
        except SettingError as error:
            self.skipped[name] = f"{error.key}={error.value}: {error.args[2]}"
        except (DivergenceError, GameError) as error:
            self.skipped[name] = str(error.args[0])  # in one spelling, whoever runs it
        return None


def unfinished(
    observer: Observer, status: str, config: dict[str, Any], run_dir: Path | None
) -> Result:
    """The answer of the last whole outer iteration, or the initial policy, with no metrics."""
    learner, whole = observer.learner, observer.learner.answer()
    parts = {
        name: Result(
            status=status,
            converged=False,
            error_estimate=None,
            stopped_by=None,
            outer_iterations=learner.iterations,
            steps=learner.steps,
            trajectories=learner.simulator.trajectories,
            particles=learner.simulator.particles,
            policy=policy,
            mean_field=learner.field.of(name),
            learned=Table.of(policy, policy.summary(policy.vector(), learner.field.of(name))),
            metrics=Metrics(),
            discrete=observer.references[name].discrete,
            continuous=observer.references[name].continuous,
            curves=curves_of(observer.curves, name),
            config=config,
            run_dir=run_dir,
            total_trajectories=learner.simulator.total,
        )
        for name, policy in policies_of(whole).items()
    }
    return united(parts, whole)


def finished(job: Job, observer: Observer, config: dict[str, Any], run_dir: Path | None) -> Result:
    """The answer with its standard errors, its evaluations and its verdict."""
    learner, result = observer.learner, unfinished(observer, "finished", config, run_dir)
    studies, parts = _studies(job, learner, result.policy), result.populations or {"": result}
    parts = {name: _evaluated(job, observer, name, parts[name], studies[name]) for name in parts}
    return united(parts, result.policy)


def _studies(job: Job, learner: Learner, policy: Policy) -> Mapping[str, Study]:
    """They have a simulator of their own, so what they play does not count as the learner's."""
    simulator, given = job.simulator(), (policy, job.settings, job.seed)
    simulator.allowance -= learner.simulator.total
    if isinstance(learner, ObservingLearner):
        assert isinstance(simulator, Opaque)
        rounds = min(learner.size, GROUPS * simulator.unit)
        paths = max(learner.size // _CHECKED, learner.budget.first, rounds)
        return {"": ObservedStudy(simulator, *given, paths, learner.layers, learner.known)}
    level = learner.refinement.level if isinstance(learner, SweepLearner) else None
    known = learner.field if not job.mean_field.remembers and level is not None else None
    return studies_of(simulator, *given, level, known, job.planning)


def _evaluated(job: Job, observer: Observer, name: str, result: Result, study: Study) -> Result:
    """That of one population."""
    learner, policy, flow = observer.learner, result.policy, result.mean_field
    attempt = Attempts(cap=cap_of(job.settings, study.simulator.steps))
    errors, count = learner.standard_errors(name), flow[0].particles.shape[1]
    if not job.mean_field.remembers:
        flow = attempt("mean_field", lambda: study.population) or flow
    if not job.opaque:  # in an environment, all may well reach their goal early
        check_left(flow)
    if isinstance(study, GameStudy):
        check_played(study.simulator.dynamics, policy, flow)
    metrics = observer.references[name].metrics(policy, policy.vector(), flow)

    wanted = job.evaluate.exploitability
    if wanted is None and isinstance(learner, ObservingLearner) and not learner.size:
        attempt.skipped["exploitability_estimate"] = "the budget allowed no fit of each step"
    elif wanted is None:
        wanted = isinstance(study, GameStudy | ObservedStudy)
    wanted = bool(wanted)
    closed_form, value = metrics.value is not None, None
    if wanted and not closed_form:
        metrics = _with_exact(metrics, study, attempt)
    verdict = verdict_on(learner, study, wanted)
    if job.pathwise and _warn_of_jumps(study, flow):
        verdict = verdict._replace(limit=_BLIND)
    if not closed_form:
        value = attempt("value_estimate", study.value)
    if value and metrics.value is None:
        metrics = replace(metrics, value=value.estimate)
    result = replace(
        result,
        stopped_by=stop_reason(learner) or "callback",
        mean_field=flow.thinned(count),
        metrics=metrics,
        standard_errors=Table.of(policy, errors[0]) if errors else None,
        degrees_of_freedom=errors[1] if errors else None,
        value_estimate=value,
    )
    return judged(deviations(result, job, study, wanted, attempt), verdict)


def check_left(field: MeanField) -> None:
    """Refuse a flow that everyone has left, and warn of one that is all but empty."""
    check_survivors(field.alive, field.name)
    if (few := field.alive[:-1] < _FEW).any():
        whose = f" of {field.name}" if field.name else ""
        warnings.warn(
            f"all but {_FEW:.2%} of the agents{whose} have left by step {int(few.nonzero()[0])}, "
            "so the error estimate says little of the later steps; end the game sooner",
            stacklevel=2,
        )


def deviations(result: Result, job: Job, study: Study, wanted: bool, attempt: Attempts) -> Result:
    """With the estimates of the exploitability if they are `wanted`, and with the finite games."""
    bound, estimate, gains, sweep = None, None, {}, bool(job.evaluate.exploitability)
    if isinstance(study, ObservedStudy):
        estimate = attempt("exploitability_estimate", study.exploitability) if wanted else None
        if sweep and study.simulator.interacts:
            attempt.skipped["exploitability_lower_bound"] = "an environment's agents all play alike"
        elif sweep:
            bound = attempt("exploitability_lower_bound", study.lower_bound)
    elif not isinstance(study, GameStudy):
        bound = attempt("exploitability_lower_bound", study.lower_bound) if wanted else None
        attempt.skipped["class_check"] = "for a black box, converged means the best of its class"
    else:
        if wanted:
            bound = attempt("exploitability_lower_bound", partial(study.lower_bound, sweep))
            estimate = attempt(
                "exploitability_estimate", partial(study.exploitability, bound, sweep)
            )
        gains = {n: attempt(f"players={n}", partial(study.among, n)) for n in job.evaluate.players}
    return replace(
        counted(result, study.simulator.total),
        exploitability_lower_bound=bound,
        exploitability_estimate=estimate,
        players={count: gain for count, gain in gains.items() if gain},
        skipped=attempt.skipped,
    )


def counted(result: Result, paths: int) -> Result:
    """With `paths` more of evaluation's."""
    return replace(
        result,
        total_trajectories=result.total_trajectories + paths,
        evaluation_trajectories=result.evaluation_trajectories + paths,
    )


def judged(result: Result, verdict: Verdict) -> Result:
    """With the verdict."""
    name, remedy = verdict.limit or (None, None)
    return replace(
        result, converged=name is None, error_estimate=verdict.error, limited_by=name, remedy=remedy
    )


def _with_exact(metrics: Metrics, study: Study, attempt: Attempts) -> Metrics:
    """With the exploitability and the value from a grid, if the game is within its reach."""
    if not isinstance(study, GameStudy) or obstacle(study.simulator.dynamics.game):
        return metrics
    exact = attempt("exploitability", study.certify)
    if exact is None:
        return metrics
    return replace(metrics, exploitability=exact.finding.exploitability, value=exact.finding.value)


def _warn_of_jumps(study: Study, field: MeanField) -> bool:
    """Whether autograd has been blind to a part of the game, so that its answer is no optimum."""
    assert isinstance(study, GameStudy)
    dynamics = study.simulator.dynamics
    name = jumping_function(dynamics, study.policy, field)
    if name:
        warnings.warn(
            f"{type(dynamics.game).__name__}.{name} has a jump, which the pathwise optimizer "
            f"cannot see, so this answer is not an equilibrium; use {spelled('policy=auto')}",
            stacklevel=2,
        )
    return name is not None
