"""One run from its start to its files."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfgtorch.errors import (
    DivergenceError,
    NoBestResponseError,
    NotFiniteError,
    RunError,
    SettingError,
)
from mfgtorch.evaluation.grid_reference import GridReference
from mfgtorch.evaluation.reference import Reference
from mfgtorch.reporting.beside import save_beside
from mfgtorch.reporting.figures import save_players, save_summary
from mfgtorch.reporting.loggers import log_verdict
from mfgtorch.reporting.result import Result
from mfgtorch.reporting.tensorboard import TensorBoard, write_curves, write_verdict
from mfgtorch.runs import outcome
from mfgtorch.runs.habits import Habits
from mfgtorch.runs.identity import check_same_run, fingerprint_of
from mfgtorch.runs.interrupts import Interrupted, interruptible
from mfgtorch.runs.job import NOT_ON_GRID, Job
from mfgtorch.runs.learning import Learning
from mfgtorch.runs.on_grid import checkpoint_of, reference_of, solved_on_grid
from mfgtorch.runs.time_step import compared, finer_job
from mfgtorch.runs.torch_state import plain_torch
from mfgtorch.storage import RunFolder, write_json
from mfgtorch.storage.checkpoint import read_checkpoint
from mfgtorch.training.stopping import stop_reason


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
        finer = finer_job(job) if job.evaluate.time_step else None
        if not job.on_grid:
            return _learn(Learning(job, config, folder, saved, habits), source, finer)
        for key, given in (("callbacks", habits.callbacks), ("logger", habits.loggers)):
            if given:
                raise SettingError(key, type(given[0]).__name__, NOT_ON_GRID)
        if saved:
            check_same_run(job, config, saved)
        return _run_on_grid(job, config, folder, finer)


def _run_on_grid(
    job: Job, config: dict[str, Any], folder: RunFolder | None, finer: Job | None
) -> Result:
    """It takes seconds, so a resumed run starts again."""
    reference = reference_of(job)
    if folder and not folder.checkpoint.exists():
        folder.write_config(config)
    with interruptible() as guard:
        result = solved_on_grid(
            job, reference, config, folder.path if folder else None, guard.check
        )
        result = _with_time_step(result, finer)
        if folder:
            folder.write_config(config)
            folder.failure.unlink(missing_ok=True)
            checkpoint_of(result).marked(fingerprint_of(job, result.policy)).write(
                folder.checkpoint
            )
            write_curves(folder.path, result, float(job.model.T / job.model.N))
            _publish(job, result, reference, folder)
    return result


def _learn(learning: Learning, source: Path | None, finer: Job | None) -> Result:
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
            result = _with_time_step(outcome.finished(job, observer, config, run_dir), finer)
            if folder:
                answer = result.policy.vector(), result.mean_field.state_dict()
                last = read_checkpoint(folder.checkpoint)
                last.finished(*answer).write(folder.checkpoint)
                write_verdict(folder.path, result, last.callback(TensorBoard.__qualname__))
                _publish(job, result, observer.reference, folder)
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
            if isinstance(cause, NoBestResponseError | NotFiniteError)
            else DivergenceError(
                f"the run diverged at inner step {learner.steps}: {cause}. {learner.advice}"
            )
        )
        error.result = outcome.unfinished(observer, "diverged", config, run_dir)
        if folder:
            write_json(folder.result, error.result.to_json())
        raise error from None


def _with_time_step(result: Result, finer: Job | None) -> Result:
    """With the comparison against a run of the `finer` job, if there is one."""
    if finer is None:
        return result
    attempt = outcome.Attempts(dict(result.skipped))
    other = attempt("time_step", lambda: run(finer, result.config, None))
    if other is None:
        return replace(result, skipped=attempt.skipped)
    moved = compared(result, other, finer.entropy.total > 0)
    return outcome.counted(replace(result, time_step=moved), other.total_trajectories)


def _publish(job: Job, result: Result, reference: Reference, folder: RunFolder) -> None:
    """`result.json` comes last, so that a finished one vouches for all the other files."""
    delta = float(job.model.T / job.model.N)
    save_summary(result, reference, delta, folder.path / "summary.png")
    if isinstance(reference, GridReference):
        save_beside(result, reference, delta, folder.path / "reference.png")
    if result.players:
        save_players(result, folder.path / "players.png")
    write_json(folder.result, result.to_json())
