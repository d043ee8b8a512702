"""From a solver's final state to a `Result`."""

import math
from dataclasses import astuple, replace
from typing import Any, cast

import numpy as np

from mfgtorch.approximation import MeshTables
from mfgtorch.bellman import ValueFunction
from mfgtorch.equilibrium import Conclusion, Halt, Limit, Solver
from mfgtorch.evaluation.contradictions import Claims, Trial
from mfgtorch.evaluation.density_error import pile_at_wall, with_density_error
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.discontinuities import warn_of_jumps
from mfgtorch.evaluation.game_study import GameStudy
from mfgtorch.evaluation.rare_states import unresolved_start
from mfgtorch.evaluation.reference import Metrics
from mfgtorch.evaluation.studies import studies_of
from mfgtorch.evaluation.study import Attempts, Deviations, Study, Verdict
from mfgtorch.policies import Policy, Schedule, policies_of
from mfgtorch.population import MeanField
from mfgtorch.reporting.result import Result, Table
from mfgtorch.reporting.supplement import Supplement
from mfgtorch.runs.training import Training
from mfgtorch.simulation import models_of

_BLIND = Limit("policy_class", "autograd misses a jump; use policy=auto")
_UNEXAMINED = "the payoff of the policy, or of a deviation from it, is not finite"
_MISSED = "a second search has found another best response"
_SHARED = ("outer/error_estimate", "outer/trajectories", "outer/residual", "outer/level")


def unfinished(training: Training, status: str) -> Result:
    """Return the answer of the last whole outer iteration, or the first policy, unevaluated."""
    whole, field = training.solver.answer(), training.solver.field.plain()
    policies = policies_of(whole).items()
    parts = {name: _bare(training, status, name, each, field.of(name)) for name, each in policies}
    return united(parts, whole, training.observer.curves)


def finished(training: Training) -> Result:
    """Return the answer with its standard errors, its evaluations and its verdict."""
    job, solver, conclusions = training.job, training.solver, training.solver.conclude()
    # What these play does not count as the solver's.
    whole, simulators = solver.answer(), job.simulators(models_of(solver.simulators))
    for simulator in simulators.values():
        simulator.usage.allowance -= solver.usage.total
    field = next(iter(conclusions.values())).flow if conclusions else solver.field
    hints = solver.hints()._replace(flow=field) if conclusions else solver.hints()
    studies, parts = studies_of(simulators, whole, job.settings, job.seed, hints, job.planning), {}
    prices = solver.market.report(field, solver.error_estimate) if solver.market else None
    pile = pile_at_wall(models_of(solver.simulators), field, job.settings.bar)
    for name, policy in policies_of(whole).items():
        schedule = conclusions[name].schedule if conclusions else None
        part = _bare(training, "finished", name, policy, field.of(name), schedule)
        study = studies[name]
        errors = solver.standard_errors(name)
        attempt = Attempts(cap=job.settings.evaluation_cap(solver.simulator.steps))
        if conclusions:
            part = _concluded(
                training, name, part, cast(GameStudy, study), conclusions[name], attempt
            )
        else:
            part = _studied(training, name, part, study, attempt)
        if pile:
            part = _judged(part, Verdict(None, pile))
        parts[name] = replace(
            counted(part, study.usage.total),
            stopped_by=solver.stop_reason() or solver.halt.stopped_by,
            standard_errors=Table.of(policy, errors[0]) if errors else None,
            degrees_of_freedom=errors[1] if errors else None,
            skipped=attempt.skipped,
            prices=prices,
        )
    return united(parts, whole, training.observer.curves)


def _bare(
    training: Training,
    status: str,
    name: str,
    policy: Policy,
    flow: MeanField,
    schedule: Schedule | None = None,
) -> Result:
    """Return one population's answer, with no evaluation. Its `schedule` may be known."""
    solver, observer = training.solver, training.observer
    return Result(
        status=status,
        converged=False,
        error_estimate=None,
        stopped_by=None,
        outer_iterations=solver.iterations,
        steps=solver.steps,
        trajectories=solver.usage.trajectories,
        particles=solver.usage.particles,
        policy=policy,
        mean_field=flow,
        learned=Table.of(policy, schedule or policy.summary(policy.vector(), flow)),
        metrics=Metrics(),
        discrete=training.references[name].discrete,
        continuous=training.references[name].continuous,
        curves=curves_of(observer.curves, name),
        config=training.config,
        run_dir=training.folder.path if training.folder else None,
        entropy=training.job.entropy,
        seconds=tuple(observer.seconds),
        state=solver.final_state(),
        total_trajectories=solver.usage.total,
        solver=solver.name,
        supplements={name: Supplement(solver.simulator.delta)},
    )


def counted(result: Result, paths: int) -> Result:
    """Add `paths` to those that the evaluation of `result` has cost."""
    return replace(
        result,
        total_trajectories=result.total_trajectories + paths,
        evaluation_trajectories=result.evaluation_trajectories + paths,
    )


def _studied(
    training: Training, name: str, result: Result, study: Study, attempt: Attempts
) -> Result:
    """Evaluate one population by simulation."""
    job, solver, policy, flow = training.job, training.solver, result.policy, result.mean_field
    count = flow[0].particles.shape[1]
    if not job.mean_field.remembers:
        flow = attempt("mean_field", lambda: study.population) or flow
    study.check_flow(flow)
    metrics = training.references[name].metrics(policy, policy.vector(), flow)
    asked, closed_form = job.evaluate.exploitability, metrics.value is not None
    wanted = study.checks_by_default(attempt) if asked is None else asked
    if wanted and not closed_form and (exact := study.exact(attempt)):
        metrics = replace(metrics, exploitability=exact.exploitability, value=exact.value)
    verdict = study.judge(_own_verdict(solver), solver.field, wanted and not solver.makes_policy)
    verdict = with_density_error(verdict, models_of(solver.simulators), flow, job.settings.bar)
    if job.taped and warn_of_jumps(cast(GameStudy, study).model, policy, flow):
        verdict = verdict._replace(limit=_BLIND)
    value = None if closed_form else attempt("value_estimate", study.value)
    if value and metrics.value is None:
        metrics = replace(metrics, value=value.estimate)
    result = replace(result, mean_field=flow.thinned(count), metrics=metrics, value_estimate=value)
    result = _deviating(result, study.deviations(wanted, job.evaluate, attempt))
    if isinstance(study, GameStudy) and not closed_form:
        claims = Claims(
            solver.promised_value(name), _gain(training, result), False, solver.alternative
        )
        verdict = _tried(verdict, study.trial(flow), claims, attempt)
        lost = attempt("rare_states", lambda: unresolved_start(study.teams, name, flow, job.seed))
        verdict = Verdict(None, lost) if lost else verdict
    values = attempt("value_function", lambda: study.value_function(flow))
    return _judged(_supplemented(result, name, values), verdict)


def _concluded(
    training: Training,
    name: str,
    result: Result,
    study: GameStudy,
    conclusion: Conclusion,
    attempt: Attempts,
) -> Result:
    """Report one population by the solver's own figures, and hold them against a simulation."""
    if not conclusion.confirmed and conclusion.value is not None:
        conclusion = _confirmed(conclusion, study, attempt)
    flow, value, gain, deviation, cost, values, masses, unexamined, stake, residual, *_ = conclusion
    options, trial, policy = training.job.evaluate, study.trial(flow, values), result.policy
    endless = study.model.stationary
    trial.check_defined()  # the solver may have kept away from a fault that its agents meet
    metrics = training.references[name].metrics(policy, policy.vector(), result.mean_field)
    shown = None if options.exploitability is False or masses is None else gain
    result = replace(
        counted(result, cost),
        metrics=replace(metrics, value=value, exploitability=shown),
        value_estimate=attempt("value_estimate", trial.value),
        stable=conclusion.stable,
    )
    # The audit, which a user may ask for as a second opinion, needs a last step.
    asked = options.exploitability
    deviations = study.deviations(bool(asked) and not endless, options, attempt)
    if (asked is None or (asked and endless)) and gain is not None:
        bound = None
        if conclusion.is_own_response and not (asked or endless):  # no simulation tells them apart
            bound = Interval(0.0, 0.0, 0.0)
        elif deviation is not None and (asked or not endless):
            bound = attempt("exploitability_lower_bound", lambda: trial.gain(deviation()))
        # Near an equilibrium its error, which is of the policy's order, is as large as itself.
        estimate = Interval(gain, 0.0, max(2 * gain, bound.low if bound else 0.0))
        deviations = deviations._replace(bound=bound, estimate=estimate)
    verdict, solver = _own_verdict(training.solver), training.solver
    if verdict.error is not None and residual is not None and residual > verdict.error:
        far = Limit("policy_class", f"{_MISSED}; try {solver.alternative}")
        verdict = Verdict(
            residual, verdict.limit or (far if residual > solver.settings.bar else None)
        )
    if unexamined:
        attempt.skipped["exploitability"] = unexamined
    elif value is None and verdict.limit is None:
        verdict = Verdict(None, Limit("population", f"{_UNEXAMINED}; try {solver.alternative}"))
    if values is None and not endless:
        values = attempt("value_function", lambda: study.value_function(result.mean_field))
    result = _supplemented(result, name, values, masses, conclusion.drifts)
    # The trial's agents make up the whole crowd, unless entrants join it over a finite horizon.
    whole = endless or not study.model.replaces_leavers
    own_gain = None if training.job.planning else gain
    claims = Claims(value, own_gain, whole, solver.alternative, stake)
    return _judged(_deviating(result, deviations), _tried(verdict, trial, claims, attempt))


def _confirmed(conclusion: Conclusion, study: GameStudy, attempt: Attempts) -> Conclusion:
    """Take the figures from other grids. On its own mesh a best response shows no error of that."""
    if study.exact(attempt) is None or study.certificate is None:
        return conclusion._replace(exploitability=None, deviation=None, is_own_response=False)
    figures, _, deviation, values = study.certificate
    return conclusion._replace(
        value=figures.value,
        exploitability=figures.exploitability,
        deviation=None if deviation is None else lambda: deviation,
        is_own_response=False,
        value_function=values,
        residual=None if conclusion.residual is None else figures.residual,
    )


def _supplemented(
    result: Result,
    name: str,
    values: ValueFunction | None,
    masses: MeshTables | None = None,
    drifts: MeshTables | None = None,
) -> Result:
    supplement = replace(result.supplements[name], values=values, masses=masses, drifts=drifts)
    return replace(result, supplements={name: supplement})


def _deviating(result: Result, deviations: Deviations) -> Result:
    bound, estimate, gains = deviations
    players = {count: gain for count, gain in gains.items() if gain}
    return replace(
        result, exploitability_lower_bound=bound, exploitability_estimate=estimate, players=players
    )


def _gain(training: Training, result: Result) -> float | None:
    """Return the best figure for what a deviation gains, which a planner does not mind."""
    exact, estimate = result.metrics.exploitability, result.exploitability_estimate
    if training.job.planning or _in_tails(training, result):
        return None
    return estimate.estimate if exact is None and estimate else exact


def _in_tails(training: Training, result: Result) -> bool:
    """Tell whether the gain is unbounded since cross-entropy pays for thin tails at a bound."""
    estimate, layout = result.exploitability_estimate, result.policy.layout
    unbounded = result.metrics.exploitability is None and estimate and math.isinf(estimate.estimate)
    return bool(unbounded and layout.action_bounds and training.solver.entropy.cross_entropy)


def _tried(verdict: Verdict, trial: Trial, claims: Claims, attempt: Attempts) -> Verdict:
    """Withdraw a verdict of convergence, and its error estimate, if the `trial` contradicts it."""
    if verdict.limit is None and (limit := attempt("trial", lambda: trial.contradiction(claims))):
        return Verdict(None, limit)
    return verdict


def _own_verdict(solver: Solver) -> Verdict:
    return Verdict(solver.error_estimate, solver.own_limit())


def _judged(result: Result, verdict: Verdict) -> Result:
    name, remedy = verdict.limit or (None, None)
    return replace(
        result, converged=name is None, error_estimate=verdict.error, limited_by=name, remedy=remedy
    )


def overruled(result: Result, limit: Limit, error: float | None = None) -> Result:
    """Say of `result`, and of each of its populations, that it has not converged."""
    parts = {name: overruled(part, limit, error) for name, part in result.populations.items()}
    return _judged(replace(result, populations=parts), Verdict(error, limit))


def halted(result: Result, halt: Halt) -> Result:
    """Say of `result`, and of each of its populations, that the run has ended by `halt`."""
    parts = {name: halted(part, halt) for name, part in result.populations.items()}
    return replace(result, populations=parts, stopped_by=halt.stopped_by)


def united(parts: dict[str, Result], policy: Policy, curves: dict[str, list[Any]]) -> Result:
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
        curves={tag: curve for tag, curve in curves.items() if tag.startswith("outer/")},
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
        supplements={name: part.supplements[name] for name, part in parts.items()},
    )


def curves_of(curves: dict[str, list[Any]], name: str) -> dict[str, list[Any]]:
    """Select a population's own curves, without its name, and those that all share."""
    if not name:
        return curves
    named = {t.partition("/")[2]: curve for t, curve in curves.items() if t.startswith(f"{name}/")}
    return named | {tag: curves[tag] for tag in _SHARED if tag in curves}
