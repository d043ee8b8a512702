"""One run from its start to its files."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mfgtorch.equilibrium import OUT_OF_TIME
from mfgtorch.errors import warn_caller
from mfgtorch.evaluation.grid_reference import GridReference
from mfgtorch.evaluation.study import Attempts
from mfgtorch.model import warn_of_discount_read
from mfgtorch.reporting.figures import save_beside, save_players, save_summary
from mfgtorch.reporting.gatherings import has_crowds_to_draw, save_crowds, save_goals
from mfgtorch.reporting.loggers import log_verdict
from mfgtorch.reporting.result import Result, history_of, results_of
from mfgtorch.reporting.tensorboard import TensorBoard, write_verdict
from mfgtorch.runs import outcome
from mfgtorch.runs.anarchy import counterpart, with_anarchy
from mfgtorch.runs.attempts import SolverSequence, recorded
from mfgtorch.runs.callbacks import UserCallbacks
from mfgtorch.runs.changeover import first_choice
from mfgtorch.runs.continuous import in_continuous_time
from mfgtorch.runs.description import redescribed
from mfgtorch.runs.extrapolation import saved_limit
from mfgtorch.runs.identity import is_simulated
from mfgtorch.runs.interrupts import Guard, interruptible
from mfgtorch.runs.job import Job
from mfgtorch.runs.time_step import compared, finer_job
from mfgtorch.runs.training import Training
from mfgtorch.storage import RunFolder, write_csv, write_json
from mfgtorch.storage.checkpoint import read_checkpoint
from mfgtorch.storage.ownership import foreign_file
from mfgtorch.torch_state import plain_torch


def run(
    job: Job,
    config: dict[str, Any],
    folder: RunFolder | None,
    source: Path | None = None,
    attached: UserCallbacks | None = None,
) -> Result:
    """Run `job`, which `config` describes, in a locked `folder`, from the checkpoint `source`."""
    serves_another = attached is None
    attached = attached or UserCallbacks()
    with plain_torch(job.settings.threads), interruptible() as guard:
        if not serves_another:
            warn_of_discount_read(job.problem, job.settings.device)
        job, config = first_choice(job, config, read_checkpoint(source).config if source else None)
        if job.compares_goals:
            _check_counterpart(counterpart(job), None if source else folder)
        if folder:
            folder.check_writable(resumed=source is not None)
        training, result = SolverSequence(folder, attached, guard).solve(job, config, source)
        with recorded(training):
            result = _completed(training, result, guard)
            if folder and not _has_as_good(folder, training):
                _publish(training, result, folder)
            log_verdict(attached.loggers, result)
            return result


def _check_counterpart(other: Job, new: RunFolder | None) -> None:
    """Refuse a `new` run's folder, if the place for the `other` goal's run is taken."""
    if new and (inner := new.counterpart(other.goal)).holds_work():
        raise foreign_file(inner.path, "choose another folder")


def _completed(training: Training, result: Result, guard: Guard) -> Result:
    """Add the further solves that the job asks for, as far as its time allows."""
    job = training.job
    if job.continuous:
        result = in_continuous_time(training, result, guard)
        if job.stopwatch.has_cut and result.limited_by == "time_step":
            result = outcome.overruled(result, OUT_OF_TIME.limit, result.error_estimate)
    if job.evaluate.time_step:
        result = _with_time_step(result, job)
    if job.compares_goals:
        result = _with_other_goal(result, counterpart(job), training.folder)
    if job.stopwatch.has_cut:
        result = outcome.halted(result, OUT_OF_TIME)
    return result


def _with_time_step(result: Result, job: Job) -> Result:
    """Add the comparison with a run of twice the steps."""
    finer = replace(finer_job(job), settings=replace(job.settings, progress=False))
    attempt = Attempts(dict(result.skipped))
    other = attempt("time_step", partial(_further_run, finer, result.config, None))
    if other is None:
        return replace(result, skipped=attempt.skipped)
    exploring, parts = finer.entropy.exploring, dict(result.populations)
    for name, part in parts.items():
        parts[name] = replace(part, time_step=compared(part, other.populations[name], exploring))
    moved = None if parts else compared(result, other, exploring)
    result = replace(result, time_step=moved, populations=parts)
    return outcome.counted(result, other.total_trajectories)


def _with_other_goal(result: Result, job: Job, parent: RunFolder | None) -> Result:
    """Add a run of `job`, which has a folder inside the run's and resumes there."""
    attempt, config = Attempts(dict(result.skipped)), redescribed(job, result.config)
    folder = parent and parent.counterpart(job.goal)
    other = attempt("anarchy", partial(_further_run, job, config, folder))
    if other is None:
        return replace(result, skipped=attempt.skipped)
    return with_anarchy(result, other, not job.planning)


def _further_run(job: Job, config: dict[str, Any], folder: RunFolder | None) -> Result:
    job.check_time()
    with folder.locked() if folder else nullcontext():
        return run(job, config, folder, folder.saved_checkpoint() if folder else None)


def _has_as_good(folder: RunFolder, training: Training) -> bool:
    """Tell whether the folder holds a finished result that this call could only spoil.

    Its simulator may have changed unseen, or it had no time to work all of it out again.
    """
    earlier = folder.finished_result()
    if earlier is None or training.trains or earlier.timed_out:
        return False
    job = training.job
    return job.stopwatch.has_cut or (
        is_simulated(job) and earlier.asks_the_same_as(training.config)
    )


def _publish(training: Training, result: Result, folder: RunFolder) -> None:
    """Write the run's files. `result.json` comes last, so that it vouches for all the others."""
    last = read_checkpoint(folder.checkpoint).reconfigured(training.config)
    supplements = {name: each.state_dict() for name, each in result.supplements.items()}
    last = last.finished(result.mean_field.state_dict(), supplements, saved_limit(result))
    last.write(folder.checkpoint)
    write_verdict(folder, result, last.callback(TensorBoard.__qualname__))
    for name, draw in _pictures(training, result).items():
        if folder.may_draw(path := folder.path / name):
            draw(path)
        else:
            warn_caller(f"{path} is not this run's, so it stays and the picture is left out")
    if folder.history.exists() and not folder.has_own_history():
        warn_caller(f"{folder.history} is not this run's, so it stays and the history is left out")
    else:
        columns = history_of(result)
        rows = zip(*columns.values(), strict=True)
        write_csv(folder.history, [dict(zip(columns, row, strict=True)) for row in rows])
    write_json(folder.result, result.to_json())
    # A run that its time has cut short takes its levels up again.
    if training.job.continuous and not training.job.stopwatch.has_cut:
        folder.discard_levels()


def _pictures(training: Training, result: Result) -> dict[str, Callable[[Path], None]]:
    """Return the functions that save the run's pictures, by the names of their files."""
    delta = training.solver.simulator.delta
    pictures: dict[str, Callable[[Path], None]] = {}
    for name, part in results_of(result).items():
        ending = f"_{name}.png" if name else ".png"
        reference = training.references[name]
        if result.extrapolation:
            reference = reference.in_continuous_time()
        pictures[f"summary{ending}"] = partial(save_summary, part, reference, delta)
        if isinstance(reference, GridReference):
            pictures[f"reference{ending}"] = partial(save_beside, part, reference, delta)
        if part.players:
            pictures[f"players{ending}"] = partial(save_players, part)
    if has_crowds_to_draw(result.mean_field) and not result.policy.layout.stationary:
        names = result.policy.layout.names
        pictures["crowd.png"] = partial(save_crowds, result.mean_field, delta, names)
    if result.anarchy:
        pictures["anarchy.png"] = partial(save_goals, result.anarchy, delta)
    return pictures
