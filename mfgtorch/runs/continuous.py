"""`continuous=true`: halves the time step from warm starts, until extrapolation is good enough."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from mfgtorch.equilibrium import DEFAULT_TOLERANCE, Limit, Settings, tolerance_of
from mfgtorch.errors import MfgError
from mfgtorch.evaluation.richardson import FEWEST_LEVELS, RuleErrors
from mfgtorch.evaluation.study import Attempts
from mfgtorch.model import Timeline
from mfgtorch.reporting.result import Result
from mfgtorch.runs import outcome
from mfgtorch.runs.description import redescribed
from mfgtorch.runs.extrapolation import Level, extrapolated
from mfgtorch.runs.interrupts import Guard
from mfgtorch.runs.level_changes import estimate_of
from mfgtorch.runs.time_step import clock_text, finer_job, refined
from mfgtorch.runs.trained import Start, Trained
from mfgtorch.runs.training import Training
from mfgtorch.simulation import models_of
from mfgtorch.solvers.grid.reach import is_finite
from mfgtorch.storage.changes import NOT_SAVED
from mfgtorch.storage.checkpoint import read_checkpoint

_MOST_LEVELS = 9
_USUAL_STEPS = 400  # beyond which an answer that has converged is kept, if nobody asks for more
_FUTILE = 0.8  # the share of the error that two more levels must not leave
_NOISY = "extrapolation enlarges the errors of the finer games too much; raise tolerance"
_SLOW = "the answer moves too much as the time step shrinks; raise tolerance, or the game's N"


def in_continuous_time(training: Training, first: Result, guard: Guard) -> Result:
    """Return the limit of `first`, which `training` has found at the game's own steps."""
    if failure := _failure(first, training):
        return _at_own_steps(first, failure)
    settings, steps = training.job.settings, first.policy.layout.steps
    timeline = Timeline(models_of(training.solver.simulators), first.mean_field)
    # The game's own steps take no means, so where those matter they are no part of the series.
    skipped = 1 if timeline else 0
    fewest = FEWEST_LEVELS + skipped
    if timeline.unresolved(steps * 2 ** (fewest - 1)).error > settings.bar:
        most = steps * 2 ** (_MOST_LEVELS - 1)
        if timeline.unresolved(most).error > settings.bar:
            return _at_own_steps(first, _too_short(timeline, most))

    tolerance = tolerance_of(settings, training.solver.default_tolerance() or DEFAULT_TOLERANCE)
    levels, estimates = [Level.of(first, training.solver)], list[RuleErrors]()
    latest, attempt, missed, timing_error = training, Attempts(), 0.0, 0.0
    while not failure and not _enough(estimates, timing_error, levels, tolerance, settings):
        solve = partial(_finer, latest, levels[-1].result, training, timeline, guard)
        finer = attempt("continuous", solve)
        if finer is None:
            cause = f"with {clock_text(latest.job.problem, 2)}, {attempt.skipped['continuous']}"
            failure = Limit("time_step", cause)
            break
        latest, result = finer
        failure = _failure(result, latest)
        own_error = latest.solver.error_estimate or 0.0
        if failure or (estimates and own_error > estimates[-1].error + timing_error):
            break  # that level could only make the answer worse
        levels.append(Level.of(result, latest.solver))
        if len(levels) < fewest:
            continue
        if missed > settings.bar:  # those levels have said nothing of how fast the error falls
            estimates.clear()
        missed = timeline.unresolved(levels[-1].steps).error
        estimates.append(_raised(estimate_of(levels, skipped), missed))
        timing_error = timeline.switch_error(levels[-1].steps)
        if timeline.has_short_feature(levels[-1].steps):
            # All levels may put it up to a step too early.
            timing_error += estimates[-1].finest
    if not estimates:
        assert failure is not None
        return _at_own_steps(first, failure)

    estimate = _raised(estimates[-1], timing_error)
    references = {n: each.in_continuous_time() for n, each in training.references.items()}
    result = extrapolated(levels, estimate, references)
    if estimate.error <= settings.bar:
        return result
    if missed > settings.bar / 2:
        return outcome.overruled(result, _too_short(timeline, levels[-1].steps))
    noisy = estimate.solver > estimate.time_step
    limit = failure or (Limit("noise", _NOISY) if noisy else Limit("time_step", _SLOW))
    return outcome.overruled(result, limit, estimate.error)


def _raised(estimate: RuleErrors, error: float) -> RuleErrors:
    return estimate._replace(time_step=estimate.time_step + error)


def _at_own_steps(first: Result, limit: Limit) -> Result:
    note = {"continuous": "this is the answer at the game's own steps"}
    return outcome.overruled(replace(first, skipped=first.skipped | note), limit)


def _too_short(timeline: Timeline, steps: int) -> Limit:
    unresolved = timeline.unresolved(steps)
    return Limit(
        "time_step",
        f"{unresolved.function} has a feature near t = {unresolved.time:.6g} that is too short "
        f"for {steps:,} steps; lengthen it, or raise the game's N",
    )


def _failure(result: Result, training: Training) -> Limit | None:
    """Say what has kept one level from converging, if anything has."""
    if result.converged:
        return None
    return Limit(
        str(result.limited_by), f"with {clock_text(training.job.problem)}, {result.remedy}"
    )


def _enough(
    estimates: list[RuleErrors],
    timing_error: float,
    levels: list[Level],
    tolerance: float,
    settings: Settings,
) -> bool:
    """Tell whether the error is small, or another level would not be worth its cost.

    The `timing_error` of a switch or of a short feature only halves with each level. So it asks for
    another level only where it alone keeps the run from converging.
    """
    if not estimates:
        return False
    last, costly = estimates[-1], 2 * levels[-1].steps > _USUAL_STEPS
    modest = settings.tolerance is None and (costly or last.time_step < last.solver)
    small = last.error <= (settings.bar if modest else tolerance)
    futile = len(estimates) > 2 and last.error > _FUTILE * estimates[-3].error
    decisive = last.error <= settings.bar < last.error + timing_error
    return ((small or futile) and not decisive) or len(levels) == _MOST_LEVELS


def _finer(
    coarser: Training, answer: Result, main: Training, timeline: Timeline, guard: Guard
) -> tuple[Training, Result]:
    """Solve the game of `coarser` with twice the steps, from its `answer` or from a checkpoint."""
    trained = Trained(answer.policy.doubled(), answer.mean_field, answer.config)
    own = main.solver.policy.layout
    times = trained.policy.layout.refinement(own)
    problem = timeline.averaged(refined(main.job.problem, times))
    start = Start(NOT_SAVED, trained, coarser=coarser.solver)
    job = replace(finer_job(main.job), problem=problem, start=start)
    asked = job.settings.tolerance
    if (
        asked
        and main.solver.name == "grid"
        and is_finite(job.problem)
        and not job.entropy.exploring
    ):
        # Its error is then an exploitability, which is of the order of the flow's error squared.
        job = replace(job, settings=replace(job.settings, tolerance=asked**2))
    config, steps = redescribed(job, main.config), own.steps * times
    path = main.folder.level(steps) if main.folder else None
    level = partial(Training, job, config, None, attached=None, checkpoint=path)
    training = None
    if path and path.exists():
        with suppress(MfgError):  # it may have begun from another answer, under other settings
            training = level(read_checkpoint(path, job.settings.device))
    training = training or level(None)
    if training.solver.stop_reason() is None:
        training.train(guard)
    return training, outcome.finished(training)
