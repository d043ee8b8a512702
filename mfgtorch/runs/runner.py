"""One run from its start to its files."""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mfgtorch.errors import (
    DivergenceError,
    EveryoneLeftError,
    NoBestResponseError,
    NotFiniteError,
    RunError,
    SettingError,
)
from mfgtorch.evaluation.grid_reference import GridReference
from mfgtorch.evaluation.reference import Reference
from mfgtorch.reporting.beside import save_beside
from mfgtorch.reporting.figures import save_players, save_summary
from mfgtorch.reporting.gatherings import save_crowds, save_goals
from mfgtorch.reporting.loggers import log_verdict
from mfgtorch.reporting.result import Result
from mfgtorch.reporting.tensorboard import TensorBoard, write_curves, write_verdict
from mfgtorch.runs import outcome
from mfgtorch.runs.anarchy import counterpart, with_anarchy
from mfgtorch.runs.description import redescribed
from mfgtorch.runs.habits import Habits
from mfgtorch.runs.identity import check_same_run, fingerprint_of
from mfgtorch.runs.interrupts import Interrupted, interruptible
from mfgtorch.runs.job import NOT_ON_GRID, Job
from mfgtorch.runs.learning import Learning
from mfgtorch.runs.on_grid import checkpoint_of, references_of, solved_on_grid
from mfgtorch.runs.time_step import compared, finer_job
from mfgtorch.runs.torch_state import plain_torch
from mfgtorch.storage import RunFolder, write_json
from mfgtorch.storage.checkpoint import read_checkpoint
from mfgtorch.training.stopping import stop_reason


@dataclass(frozen=True)
class _Extras:
    """Further runs to compare the result with: with twice the steps, and for the other goal."""

    finer: Job | None
    other: Job | None

    def added_to(self, result: Result, folder: RunFolder | None) -> Result:
        if self.finer:
            result = _with_time_step(result, self.finer)
        return _with_other_goal(result, self.other, folder) if self.other else result


def run(
    job: Job,
    config: dict[str, Any],
    folder: RunFolder | None,
    source: Path | None = None,
    habits: Habits | None = None,
) -> Result:
    """Run `job`, which `config` describes, in a locked `folder`, from the checkpoint `source`."""
    habits = habits or Habits()
    with plain_torch(job.settings.threads):
        saved = read_checkpoint(source, job.settings.device) if source else None
        extras = _Extras(
            finer_job(job) if job.evaluate.time_step else None,
            counterpart(job) if job.compares_goals else None,
        )
        if not job.on_grid:
            return _learn(Learning(job, config, folder, saved, habits), source, extras)
        for key, given in (("callbacks", habits.callbacks), ("logger", habits.loggers)):
            if given:
                raise SettingError(key, type(given[0]).__name__, NOT_ON_GRID)
        if saved:
            check_same_run(job, config, saved)
        return _run_on_grid(job, config, folder, extras)


def _run_on_grid(
    job: Job, config: dict[str, Any], folder: RunFolder | None, extras: _Extras
) -> Result:
    """It takes seconds, so a resumed run starts again."""
    references = references_of(job)
    if folder and not folder.checkpoint.exists():
        folder.write_config(config)
    with interruptible() as guard:
        result = solved_on_grid(
            job, references, config, folder.path if folder else None, guard.check
        )
        result = extras.added_to(result, folder)
        if folder:
            folder.write_config(config)
            folder.failure.unlink(missing_ok=True)
            checkpoint_of(result).marked(fingerprint_of(job, result.policy)).write(
                folder.checkpoint
            )
            write_curves(folder.path, result, float(job.model.T / job.model.N))
            _publish(job, result, references, folder)
    return result


def _learn(learning: Learning, source: Path | None, extras: _Extras) -> Result:
    job, config, folder, observer = (
        learning.job,
        learning.config,
        learning.folder,
        learning.observer,
    )
    learner, run_dir = observer.learner, folder.path if folder else None
    learning.open_folder(source)
    training = stop_reason(learner) is None
    try:
        with interruptible() as guard:
            if training:
                learning.train(guard)
            result = extras.added_to(outcome.finished(job, observer, config, run_dir), folder)
            if folder:
                answer = result.policy.vector(), result.mean_field.state_dict()
                last = read_checkpoint(folder.checkpoint)
                last.finished(*answer).write(folder.checkpoint)
                write_verdict(folder.path, result, last.callback(TensorBoard.__qualname__))
                _publish(job, result, observer.references, folder)
            log_verdict(learning.habits.loggers, result)
            return result
    except Interrupted:
        if folder and (training or not folder.result.exists()):
            with suppress(RunError):
                stopped = outcome.unfinished(observer, "interrupted", config, run_dir)
                write_json(folder.result, stopped.to_json())
        raise
    except DivergenceError as cause:
        error = (
            cause
            if isinstance(cause, NoBestResponseError | NotFiniteError | EveryoneLeftError)
            else DivergenceError(
                f"the run diverged at inner step {learner.steps}: {cause}. {learner.advice}"
            )
        )
        error.result = outcome.unfinished(observer, "diverged", config, run_dir)
        if folder:
            write_json(folder.result, error.result.to_json())
        raise error from None


def _with_time_step(result: Result, finer: Job) -> Result:
    """With the comparison against a run of the `finer` job."""
    attempt = outcome.Attempts(dict(result.skipped))
    other = attempt("time_step", lambda: run(finer, result.config, None))
    if other is None:
        return replace(result, skipped=attempt.skipped)
    exploring, parts = finer.entropy.total > 0, dict(result.populations)
    for name, own in parts.items():
        parts[name] = replace(own, time_step=compared(own, other.populations[name], exploring))
    moved = None if parts else compared(result, other, exploring)
    result = replace(result, time_step=moved, populations=parts)
    return outcome.counted(result, other.total_trajectories)


def _with_other_goal(result: Result, job: Job, parent: RunFolder | None) -> Result:
    """With a run of `job`. It has a folder of its own inside the run's, and resumes there."""
    attempt, config = outcome.Attempts(dict(result.skipped)), redescribed(job, result.config)
    folder = parent and parent.counterpart(job.goal)
    with folder.locked() if folder else nullcontext():
        source = folder.saved_checkpoint() if folder else None
        other = attempt("anarchy", lambda: run(job, config, folder, source))
    if other is None:
        return replace(result, skipped=attempt.skipped)
    return with_anarchy(result, other, not job.planning)


def _publish(
    job: Job, result: Result, references: Mapping[str, Reference], folder: RunFolder
) -> None:
    """`result.json` comes last, so that a finished one vouches for all the other files."""
    delta = float(job.model.T / job.model.N)
    for name, own in (result.populations or {"": result}).items():
        reference, ending = references[name], f"_{name}.png" if name else ".png"
        save_summary(own, reference, delta, folder.path / f"summary{ending}")
        if isinstance(reference, GridReference):
            save_beside(own, reference, delta, folder.path / f"reference{ending}")
        if own.players:
            save_players(own, folder.path / f"players{ending}")
    save_crowds(result.mean_field, delta, folder.path / "crowd.png")
    if result.anarchy:
        save_goals(result.anarchy, delta, folder.path / "anarchy.png")
    write_json(folder.result, result.to_json())
