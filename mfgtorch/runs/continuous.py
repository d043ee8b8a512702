"""`continuous=true`: halves the time step from warm starts, until extrapolation is good enough."""

from contextlib import suppress
from dataclasses import replace

from mfgtorch.equilibrium import DEFAULT_TOLERANCE, Limit, tolerance_of
from mfgtorch.errors import MfgError
from mfgtorch.evaluation.richardson import FEWEST_LEVELS, Estimate
from mfgtorch.evaluation.study import Attempts
from mfgtorch.reporting.result import Result
from mfgtorch.runs import outcome
from mfgtorch.runs.callbacks import UserCallbacks
from mfgtorch.runs.description import redescribed
from mfgtorch.runs.extrapolation import Level, extrapolated
from mfgtorch.runs.interrupts import Guard
from mfgtorch.runs.level_changes import estimate_of
from mfgtorch.runs.time_step import finer_job
from mfgtorch.runs.trained import Start, Trained
from mfgtorch.runs.training import Training
from mfgtorch.storage.changes import NOT_SAVED
from mfgtorch.storage.checkpoint import read_checkpoint

_MOST_LEVELS = 9
_USUAL_STEPS = 400  # beyond which an answer that has converged is kept, if nobody asks for more
_FUTILE = 0.8  # the share of the error that two more levels must not leave
_SLOW = "the answer moves too much as the time step shrinks; raise tolerance, or the game's N"


def in_continuous_time(training: Training, first: Result, guard: Guard) -> Result:
    """Return the limit of the answer `first`, which `training` has found at the game's own steps."""
    settings, attempt = training.job.settings, Attempts()
    tolerance = tolerance_of(settings, training.solver.default_tolerance() or DEFAULT_TOLERANCE)
    levels, estimates = [Level(first, training.solver.simulators)], list[Estimate]()
    latest, failure = training, _failure(first)
    while not failure and not _enough(estimates, levels, tolerance, training):
        finer = attempt("continuous", lambda: _finer(latest, levels[-1].result, training, guard))
        if finer is None:
            steps = 2 * levels[-1].steps
            failure = Limit("time_step", f"with N = {steps}, {attempt.skipped['continuous']}")
            break
        latest, result = finer
        if not (failure := _failure(result)):
            levels.append(Level(result, latest.solver.simulators))
            estimates += [estimate_of(levels)] if len(levels) >= FEWEST_LEVELS else []
    if not estimates:
        assert failure is not None
        note = {"continuous": "this is the answer at the game's own steps"}
        return outcome.overruled(replace(first, skipped=first.skipped | note), failure)
    references = {n: each.in_continuous_time() for n, each in training.observer.references.items()}
    result = extrapolated(levels, estimates[-1], references)
    if estimates[-1].error <= settings.bar:
        return result
    return outcome.overruled(result, failure or Limit("time_step", _SLOW), estimates[-1].error)


def _failure(result: Result) -> Limit | None:
    """Say what has kept one level from converging, if anything has."""
    if result.converged:
        return None
    return Limit(str(result.limited_by), f"with N = {result.policy.layout.steps}, {result.remedy}")


def _enough(
    estimates: list[Estimate], levels: list[Level], tolerance: float, training: Training
) -> bool:
    """Tell whether the error is small, or another level would not be worth its cost."""
    if not estimates:
        return False
    settings, errors = training.job.settings, [each.error for each in estimates]
    costly = settings.tolerance is None and 2 * levels[-1].steps > _USUAL_STEPS
    futile = len(errors) > 2 and errors[-1] > _FUTILE * errors[-3]
    wanted = settings.bar if costly else tolerance
    return errors[-1] <= wanted or futile or len(levels) == _MOST_LEVELS


def _finer(
    coarser: Training, answer: Result, main: Training, guard: Guard
) -> tuple[Training, Result]:
    """Solve the game of `coarser` with twice the steps, from its `answer` or from a checkpoint."""
    trained = Trained(answer.policy.doubled(), answer.mean_field, answer.config)
    job = replace(finer_job(coarser.job), start=Start(NOT_SAVED, trained, coarser=coarser.solver))
    config, path = redescribed(job, main.config), main.folder and main.folder.level(job.problem.N)
    training = None
    if path and path.exists():
        with suppress(MfgError):  # it may have begun from another answer, under other settings
            training = Training(
                job, config, None, read_checkpoint(path, job.settings.device), UserCallbacks(), path
            )
    training = training or Training(job, config, None, None, UserCallbacks(), path)
    if training.solver.stop_reason() is None:
        training.train(guard)
    return training, outcome.finished(training)
