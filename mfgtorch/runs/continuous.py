"""`continuous=true`: halves the time step from warm starts, until extrapolation is good enough."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

from mfgtorch.equilibrium import DEFAULT_TOLERANCE, Limit, Settings, tolerance_of
from mfgtorch.errors import MfgError
from mfgtorch.evaluation.richardson import FEWEST_LEVELS, RuleErrors
from mfgtorch.evaluation.study import Attempts
from mfgtorch.reporting.result import Result
from mfgtorch.runs import outcome
from mfgtorch.runs.description import redescribed
from mfgtorch.runs.extrapolation import Level, extrapolated
from mfgtorch.runs.interrupts import Guard
from mfgtorch.runs.level_changes import estimate_of
from mfgtorch.runs.time_step import clock_text, finer_job
from mfgtorch.runs.trained import Start, Trained
from mfgtorch.runs.training import Training
from mfgtorch.storage.changes import NOT_SAVED
from mfgtorch.storage.checkpoint import read_checkpoint

_MOST_LEVELS = 9
_USUAL_STEPS = 400  # beyond which an answer that has converged is kept, if nobody asks for more
_FUTILE = 0.8  # the share of the error that two more levels must not leave
_NOISY = "extrapolation enlarges the errors of the finer games too much; raise tolerance"
_SLOW = "the answer moves too much as the time step shrinks; raise tolerance, or the game's N"


def in_continuous_time(training: Training, first: Result, guard: Guard) -> Result:
    """Return the limit of `first`, which `training` has found at the game's own steps."""
    settings, attempt = training.job.settings, Attempts()
    tolerance = tolerance_of(settings, training.solver.default_tolerance() or DEFAULT_TOLERANCE)
    levels, estimates = [Level.of(first, training.solver)], list[RuleErrors]()
    latest, failure = training, _failure(first, training)
    while not failure and not _enough(estimates, levels, tolerance, settings):
        finer = attempt("continuous", partial(_finer, latest, levels[-1].result, training, guard))
        if finer is None:
            cause = f"with {clock_text(latest.job.problem, 2)}, {attempt.skipped['continuous']}"
            failure = Limit("time_step", cause)
            break
        latest, result = finer
        failure = _failure(result, latest)
        if failure or (estimates and (latest.solver.error_estimate or 0.0) > estimates[-1].error):
            break  # that level could only make the answer worse
        levels.append(Level.of(result, latest.solver))
        estimates += [estimate_of(levels)] if len(levels) >= FEWEST_LEVELS else []
    if not estimates:
        assert failure is not None
        note = {"continuous": "this is the answer at the game's own steps"}
        return outcome.overruled(replace(first, skipped=first.skipped | note), failure)
    references = {n: each.in_continuous_time() for n, each in training.references.items()}
    result = extrapolated(levels, estimates[-1], references)
    if estimates[-1].error <= settings.bar:
        return result
    noisy = estimates[-1].solver > estimates[-1].time_step
    limit = failure or (Limit("noise", _NOISY) if noisy else Limit("time_step", _SLOW))
    return outcome.overruled(result, limit, estimates[-1].error)


def _failure(result: Result, training: Training) -> Limit | None:
    """Say what has kept one level from converging, if anything has."""
    if result.converged:
        return None
    return Limit(
        str(result.limited_by), f"with {clock_text(training.job.problem)}, {result.remedy}"
    )


def _enough(
    estimates: list[RuleErrors], levels: list[Level], tolerance: float, settings: Settings
) -> bool:
    """Tell whether the error is small, or another level would not be worth its cost."""
    if not estimates:
        return False
    last, costly = estimates[-1], 2 * levels[-1].steps > _USUAL_STEPS
    modest = settings.tolerance is None and (costly or last.time_step < last.solver)
    futile = len(estimates) > 2 and last.error > _FUTILE * estimates[-3].error
    return (
        last.error <= (settings.bar if modest else tolerance)
        or futile
        or len(levels) == _MOST_LEVELS
    )


def _finer(
    coarser: Training, answer: Result, main: Training, guard: Guard
) -> tuple[Training, Result]:
    """Solve the game of `coarser` with twice the steps, from its `answer` or from a checkpoint."""
    trained = Trained(answer.policy.doubled(), answer.mean_field, answer.config)
    job = replace(finer_job(coarser.job), start=Start(NOT_SAVED, trained, coarser=coarser.solver))
    config, own = redescribed(job, main.config), main.solver.policy.layout
    steps = own.steps * trained.policy.layout.refinement(own)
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
