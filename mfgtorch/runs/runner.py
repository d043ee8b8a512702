"""Wires a job to its solver and the reports, and runs it."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning as pl
import torch
from lightning.pytorch.callbacks import LambdaCallback

from mfgtorch.errors import (
    DivergenceError,
    NoBestResponseError,
    NotFiniteError,
    RunError,
    SettingError,
)
from mfgtorch.evaluation.grid_reference import GridReference
from mfgtorch.evaluation.observer import Observer
from mfgtorch.evaluation.reference import Reference
from mfgtorch.policies import AutoPolicy, Layout
from mfgtorch.reporting.beside import save_beside
from mfgtorch.reporting.figures import save_players, save_summary
from mfgtorch.reporting.result import Result
from mfgtorch.reporting.tensorboard import TensorBoard, write_curves
from mfgtorch.reporting.terminal import Bar, ProgressBar
from mfgtorch.runs import outcome
from mfgtorch.runs.interrupts import Guard, Interrupted, interruptible
from mfgtorch.runs.job import Job
from mfgtorch.runs.on_grid import checkpoint_of, reference_of, solved_on_grid
from mfgtorch.runs.time_step import compared, finer_job
from mfgtorch.simulation.simulator import GameSimulator
from mfgtorch.storage import RunFolder, write_json
from mfgtorch.storage.changes import check_same_problem
from mfgtorch.storage.checkpoint import Checkpoint, read_checkpoint
from mfgtorch.training.ascent import Ascent
from mfgtorch.training.checkpoint import RollingCheckpoint
from mfgtorch.training.learner import Learner, MeanFieldUpdate
from mfgtorch.training.module import GradientLearner
from mfgtorch.training.stopping import Stopping, stop_reason
from mfgtorch.training.sweeps.module import SweepLearner
from mfgtorch.training.trainer import fit


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Compute with `count` threads inside the block."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def run(
    job: Job, config: dict[str, Any], folder: RunFolder | None, source: Path | None = None
) -> Result:
    """Run `job`, which `config` describes, in a locked `folder`, from the checkpoint `source`."""
    with threads(job.settings.threads):
        saved = read_checkpoint(source, job.settings.device) if source else None
        if saved:
            check_same_problem(saved.config, config)
        finer = finer_job(job) if job.evaluate.time_step else None
        if job.on_grid:
            return _run_on_grid(job, config, folder, finer)
        return _learn(job, config, folder, saved, source, finer)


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
            checkpoint_of(result).write(folder.checkpoint)
            write_curves(folder.path, result, job.model.T / job.model.N)
            _publish(job, result, reference, folder)
    return result


def _learn(
    job: Job,
    config: dict[str, Any],
    folder: RunFolder | None,
    saved: Checkpoint | None,
    source: Path | None,
    finer: Job | None,
) -> Result:
    observer = _prepare(job, saved)
    learner, run_dir = observer.learner, folder.path if folder else None
    if folder:
        folder.write_config(config)
        folder.failure.unlink(missing_ok=True)
        if saved and (source != folder.checkpoint or saved.config != config):
            saved = saved.reconfigured(config)
            saved.write(folder.checkpoint)
    training = stop_reason(learner) is None
    try:
        with interruptible() as guard:
            if training:
                _train(job, observer, config, folder, saved, guard)
            result = _with_time_step(outcome.finished(job, observer, config, run_dir), finer)
            if folder:
                answer = result.policy.vector(), result.mean_field.state_dict()
                read_checkpoint(folder.checkpoint).finished(*answer).write(folder.checkpoint)
                _publish(job, result, observer.reference, folder)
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


def _prepare(job: Job, saved: Checkpoint | None) -> Observer:
    """The learner at its start or at its checkpoint, and its observer."""
    if saved:
        done, wanted = saved.progress.iterations, job.settings.outer_iterations
        if wanted is not None and wanted < done:
            raise SettingError(
                "outer_iterations", wanted, f"the run has done {done}; give at least that"
            )
    simulator, policy = job.simulator(), copy.deepcopy(job.policy).requires_grad_()
    policy.build(Layout(**saved.progress.layout) if saved else simulator.layout())
    policy.to(simulator.device)
    learner: Learner
    if job.optimizer is None:
        assert isinstance(simulator, GameSimulator) and isinstance(policy, AutoPolicy)
        learner = SweepLearner(simulator, policy, job.settings, job.seed, job.mean_field.remembers)
    else:
        learner = GradientLearner(Ascent(simulator, policy, job.optimizer, job.seed), job.settings)
    observer = Observer(learner, reference_of(job))
    if saved:
        observer.learner.restore(saved)
        observer.load_state_dict(saved.callback(observer.state_key))
    return observer


def _train(
    job: Job,
    observer: Observer,
    config: dict[str, Any],
    folder: RunFolder | None,
    saved: Checkpoint | None,
    guard: Guard,
) -> None:
    callbacks: list[pl.Callback] = [
        LambdaCallback(on_train_batch_start=lambda *_: guard.check()),
        MeanFieldUpdate(job.mean_field),
        observer,
        Stopping(),
    ]
    with ExitStack() as stack:
        if job.settings.progress:
            bar = stack.enter_context(closing(Bar("learning", job.settings.outer_iterations)))
            callbacks.append(ProgressBar(observer.learner, bar))
        if folder:
            callbacks.append(
                stack.enter_context(closing(TensorBoard(folder.path, observer, config)))
            )
            callbacks.append(RollingCheckpoint(folder.checkpoint, config))
        fit(observer.learner, callbacks, (folder.checkpoint, saved) if folder and saved else None)


def _publish(job: Job, result: Result, reference: Reference, folder: RunFolder) -> None:
    """`result.json` comes last, so that a finished one vouches for all the other files."""
    delta = job.model.T / job.model.N
    save_summary(result, reference, delta, folder.path / "summary.png")
    if isinstance(reference, GridReference):
        save_beside(result, reference, delta, folder.path / "reference.png")
    if result.players:
        save_players(result, folder.path / "players.png")
    write_json(folder.result, result.to_json())
