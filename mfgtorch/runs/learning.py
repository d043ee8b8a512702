"""Wires a job to its learner, its callbacks and its checkpoint."""

import copy
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning as pl
from lightning.pytorch.callbacks import Checkpoint as Saver
from lightning.pytorch.callbacks import LambdaCallback

from mfgtorch.errors import SettingError
from mfgtorch.evaluation.observer import Observer
from mfgtorch.policies import AutoPolicy, Layout, Policy
from mfgtorch.reporting.loggers import Publisher
from mfgtorch.reporting.tensorboard import TensorBoard
from mfgtorch.reporting.terminal import Bar, ProgressBar
from mfgtorch.runs.habits import Habits
from mfgtorch.runs.identity import check_same_run, fingerprint_of
from mfgtorch.runs.interrupts import Guard
from mfgtorch.runs.job import Job
from mfgtorch.runs.on_grid import references_of
from mfgtorch.runs.saved_policy import restore, savable
from mfgtorch.simulation.rounds import Opaque
from mfgtorch.simulation.simulator import Simulator
from mfgtorch.storage import RunFolder
from mfgtorch.storage.checkpoint import Checkpoint
from mfgtorch.training.ascent import Ascent
from mfgtorch.training.checkpoint import Contents, RollingCheckpoint
from mfgtorch.training.learner import Learner, MeanFieldUpdate, WarmStart
from mfgtorch.training.module import GradientLearner
from mfgtorch.training.observed.module import ObservingLearner
from mfgtorch.training.stopping import Stopping
from mfgtorch.training.sweeps.module import SweepLearner
from mfgtorch.training.trainer import fit


class Learning:
    """A learner at its start or at the `saved` checkpoint. Building one writes nothing."""

    def __init__(
        self,
        job: Job,
        config: dict[str, Any],
        folder: RunFolder | None,
        saved: Checkpoint | None,
        habits: Habits,
    ) -> None:
        if job.start and not saved:
            job = replace(job, start=job.start.read())
        self.job, self.config, self.folder = job, dict(config), folder
        self.saved, self.habits = saved, habits
        self.saves = bool(folder) or any(
            isinstance(callback, Saver) for callback in habits.callbacks
        )
        simulator, policy, start = job.simulator(), copy.deepcopy(job.policy).cpu(), None
        if saved:
            self._resume(policy, saved)
        elif job.start:
            start = job.start.begin(policy, simulator.layout(), job.entropy)
        else:
            policy.build(simulator.layout())
        if self.saves and not saved:
            self.config["policy"] = savable(policy, config["policy"])
        self.fingerprint = saved and saved.fingerprint
        if self.saves and not self.fingerprint:
            self.fingerprint = fingerprint_of(job, policy)
        self.observer = Observer(self._learner(simulator, policy, start), references_of(job))
        if saved:
            self.observer.learner.restore(saved)
            self.observer.load_state_dict(saved.callback(self.observer.state_key))

    def open_folder(self, source: Path | None) -> None:
        """Write the config, and take over a checkpoint from `source` or of other settings."""
        folder, saved = self.folder, self.saved
        if folder is None:
            return
        folder.write_config(self.config)
        folder.failure.unlink(missing_ok=True)
        if saved and (source != folder.checkpoint or saved.config != self.config):
            self.saved = saved.reconfigured(self.config)
            self.saved.write(folder.checkpoint)

    def train(self, guard: Guard) -> None:
        """Until the settings, a callback or a signal end it."""
        job, folder, observer, habits = self.job, self.folder, self.observer, self.habits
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
                board = TensorBoard(folder.path, observer, self.config)
                callbacks.append(stack.enter_context(closing(board)))
            if habits.callbacks or habits.loggers:
                callbacks.append(stack.enter_context(closing(Publisher(observer, self.config))))
            if self.fingerprint:
                callbacks.append(Contents(self.config, self.fingerprint))
            callbacks += habits.callbacks
            if folder:
                callbacks.append(RollingCheckpoint(folder.checkpoint))
            resumed = (folder.checkpoint, self.saved) if folder and self.saved else None
            fit(
                observer.learner,
                callbacks,
                habits.loggers,
                folder.path if folder else None,
                resumed,
            )

    def _resume(self, policy: Policy, saved: Checkpoint) -> None:
        """Build `policy` as it was saved, if this is the same run."""
        job, config, before = self.job, self.config, saved.fingerprint
        policy.build(Layout(**saved.progress.layout))
        with suppress(SettingError):  # a run from before that check goes on as it began
            config["policy"] = savable(policy, config["policy"])
        check_same_run(job, config, saved)
        restore(policy, saved.policy, before and before.policy)
        config["start"] = saved.config["start"]
        done, wanted = saved.progress.iterations, job.settings.outer_iterations
        if wanted is not None and wanted < done:
            remedy = f"the run has done {done}; give at least that"
            raise SettingError("outer_iterations", wanted, remedy)

    def _learner(self, simulator: Simulator, policy: Policy, start: WarmStart | None) -> Learner:
        job = self.job
        policy.requires_grad_().to(simulator.device)
        if start:
            start.policy.to(simulator.device)
        if job.optimizer is not None:
            ascent = Ascent(simulator, policy, job.optimizer, job.seed, job.start is not None)
            return GradientLearner(ascent, job.settings, start)
        if isinstance(simulator, Opaque):
            return ObservingLearner(
                simulator, policy, job.settings, job.seed, start, bool(self.saved)
            )
        assert isinstance(policy, AutoPolicy)
        lags = job.mean_field.remembers
        return SweepLearner(simulator, policy, job.settings, job.seed, lags, start, job.planning)
