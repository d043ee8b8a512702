"""From a solver's final state to a `Result`."""

import math
from dataclasses import astuple, replace
from typing import Any, cast

import numpy as np

from mfgtorch.equilibrium import Conclusion, Limit, Solver
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.discontinuities import warn_of_jumps
from mfgtorch.evaluation.game_study import GameStudy, studies_of
from mfgtorch.evaluation.reference import Metrics
from mfgtorch.evaluation.study import Attempts, Study, Verdict
from mfgtorch.policies import Policy, policies_of
from mfgtorch.reporting.result import Result, Table, results_of
from mfgtorch.runs.training import Training

_BLIND = Limit("policy_class", "autograd misses a jump; use policy=auto")
_SHARED = ("outer/error_estimate", "outer/trajectories", "outer/residual", "outer/level")


def unfinished(training: Training, status: str) -> Result:
    """Return the answer of the last whole outer iteration, or the first policy, unevaluated."""
    solver, observer, whole = training.solver, training.observer, training.solver.answer()
    parts = {
        name: Result(
            status=status,
            converged=False,
            error_estimate=None,
            stopped_by=None,
            outer_iterations=solver.iterations,
            steps=solver.steps,
            trajectories=solver.usage.trajectories,
            particles=solver.usage.particles,
            policy=policy,
            mean_field=solver.field.of(name),
            learned=Table.of(policy, policy.summary(policy.vector(), solver.field.of(name))),
            metrics=Metrics(),
            discrete=observer.references[name].discrete,
            continuous=observer.references[name].continuous,
            curves=curves_of(observer.curves, name),
            config=training.config,
            run_dir=training.folder.path if training.folder else None,
            total_trajectories=solver.usage.total,
        )
        for name, policy in policies_of(whole).items()
    }
    return united(parts, whole)


def finished(training: Training) -> Result:
    """Return the answer with its standard errors, its evaluations and its verdict."""
    job, solver, conclusions = training.job, training.solver, training.solver.conclude()
    result, studies = unfinished(training, "finished"), {}
    if not conclusions or job.evaluate.exploitability or job.evaluate.players:
        simulators = job.simulators()  # what these play does not count as the solver's
        for simulator in simulators.values():
            simulator.usage.allowance -= solver.usage.total
        hints = solver.hints()
        studies = studies_of(simulators, result.policy, job.settings, job.seed, hints, job.planning)
    parts = {}
    for name, part in results_of(result).items():
        part = replace(part, stopped_by=solver.stop_reason() or "callback")
        attempt = Attempts(cap=job.settings.evaluation_cap(solver.simulator.steps))
        if conclusions:
            part, wanted = _concluded(training, name, part, conclusions[name])
        else:
            part, wanted = _studied(training, name, part, studies[name], attempt)
        if study := studies.get(name):
            bound, estimate, gains = study.deviations(wanted, job.evaluate, attempt)
            part = replace(
                counted(part, study.usage.total),
                exploitability_lower_bound=bound,
                exploitability_estimate=estimate,
                players={count: gain for count, gain in gains.items() if gain},
                skipped=attempt.skipped,
            )
        parts[name] = part
    return united(parts, result.policy)


def counted(result: Result, paths: int) -> Result:
    """Add `paths` to those that the evaluation of `result` has cost."""
    return replace(
        result,
        total_trajectories=result.total_trajectories + paths,
        evaluation_trajectories=result.evaluation_trajectories + paths,
    )


def _studied(
    training: Training, name: str, result: Result, study: Study, attempt: Attempts
) -> tuple[Result, bool]:
    """Evaluate one population by simulation, and tell whether its exploitability is wanted."""
    job, solver, policy, flow = training.job, training.solver, result.policy, result.mean_field
    errors, count = solver.standard_errors(name), flow[0].particles.shape[1]
    if not job.mean_field.remembers:
        flow = attempt("mean_field", lambda: study.population) or flow
    study.check_flow(flow)
    metrics = training.observer.references[name].metrics(policy, policy.vector(), flow)
    asked, closed_form = job.evaluate.exploitability, metrics.value is not None
    wanted = study.checks_by_default(attempt) if asked is None else asked
    if wanted and not closed_form and (exact := study.exact(attempt)):
        metrics = replace(metrics, exploitability=exact.exploitability, value=exact.value)
    verdict = study.judge(_own_verdict(solver), solver.field, wanted)
    if job.taped and warn_of_jumps(cast(GameStudy, study).model, policy, flow):
        verdict = verdict._replace(limit=_BLIND)
    value = None if closed_form else attempt("value_estimate", study.value)
    if value and metrics.value is None:
        metrics = replace(metrics, value=value.estimate)
    return replace(
        _judged(result, verdict),
        mean_field=flow.thinned(count),
        metrics=metrics,
        standard_errors=Table.of(policy, errors[0]) if errors else None,
        degrees_of_freedom=errors[1] if errors else None,
        value_estimate=value,
    ), wanted


def _concluded(
    training: Training, name: str, result: Result, conclusion: Conclusion
) -> tuple[Result, bool]:
    """Report one population by the solver's own figures, and tell whether more are wanted."""
    (flow, value, exploitability, cost), policy = conclusion, result.policy
    asked = training.job.evaluate.exploitability
    exploitability = None if asked is False else exploitability
    metrics = training.observer.references[name].metrics(policy, policy.vector(), flow)
    return replace(
        _judged(counted(result, cost), _own_verdict(training.solver)),
        mean_field=flow,
        learned=Table.of(policy, policy.summary(policy.vector(), flow)),
        metrics=replace(metrics, value=value, exploitability=exploitability),
    ), bool(asked)


def _own_verdict(solver: Solver) -> Verdict:
    return Verdict(solver.error_estimate, solver.own_limit())


def _judged(result: Result, verdict: Verdict) -> Result:
    name, remedy = verdict.limit or (None, None)
    return replace(
        result, converged=name is None, error_estimate=verdict.error, limited_by=name, remedy=remedy
    )


def united(parts: dict[str, Result], policy: Policy) -> Result:
    """Join the populations' results, with the worst of their verdicts and exploitabilities."""
    if "" in parts:
        return parts[""]
    results = list(parts.values())
    worst = max(results, key=lambda part: (not part.converged, part.error_estimate or math.inf))
    evaluated = sum(part.evaluation_trajectories for part in results)
    exact = [part.metrics.exploitability for part in results]

    def largest(intervals: list[Interval | None]) -> Interval | None:
        known = [astuple(each) for each in intervals if each]
        return Interval(*map(max, zip(*known, strict=True))) if len(known) == len(parts) else None

    return replace(
        worst,
        policy=policy,
        mean_field=results[0].mean_field,
        learned=Table(None, np.zeros(0), None),
        metrics=Metrics(exploitability=None if None in exact else max(e or 0.0 for e in exact)),
        discrete=None,
        continuous=None,
        curves={tag: worst.curves[tag] for tag in _SHARED if tag in worst.curves},
        standard_errors=None,
        degrees_of_freedom=None,
        value_estimate=None,
        exploitability_lower_bound=largest([part.exploitability_lower_bound for part in results]),
        exploitability_estimate=largest([part.exploitability_estimate for part in results]),
        players={},
        time_step=None,
        total_trajectories=worst.total_trajectories - worst.evaluation_trajectories + evaluated,
        evaluation_trajectories=evaluated,
        skipped={
            f"{n}.{what}": why for n, part in parts.items() for what, why in part.skipped.items()
        },
        populations=parts,
    )


def curves_of(curves: dict[str, list[Any]], name: str) -> dict[str, list[Any]]:
    """Select a population's own curves, without its name, and those that all share."""
    if not name:
        return curves
    named = {t.partition("/")[2]: curve for t, curve in curves.items() if t.startswith(f"{name}/")}
    return named | {tag: curves[tag] for tag in _SHARED if tag in curves}
