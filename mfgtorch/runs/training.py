"""Wires a job to its solver, its callbacks and its checkpoint."""

import copy
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning.pytorch as pl
from lightning.pytorch.callbacks import Checkpoint as Saver

from mfgtorch.equilibrium import Contents, RollingCheckpoint, ValueGuard, WarmStart, fit
from mfgtorch.errors import SettingError
from mfgtorch.evaluation.observer import Observer
from mfgtorch.evaluation.reference import Reference
from mfgtorch.model import check_crowd_use
from mfgtorch.policies import GameBounds, Layout, Policy, check_policy, layout_from
from mfgtorch.population import MeanField
from mfgtorch.reporting.loggers import Publisher
from mfgtorch.reporting.progress import ProgressBar
from mfgtorch.reporting.tensorboard import TensorBoard
from mfgtorch.runs.callbacks import UserCallbacks
from mfgtorch.runs.identity import check_same_run, fingerprint_of
from mfgtorch.runs.interrupts import Guard
from mfgtorch.runs.job import Job
from mfgtorch.runs.monitoring import Exploitability
from mfgtorch.runs.references import references_of
from mfgtorch.runs.run_migrations import is_outdated
from mfgtorch.runs.saved_policy import policy_node, restore, savable
from mfgtorch.runs.trained import Start, Trained
from mfgtorch.simulation import bounds_of, joint_layout, models_of
from mfgtorch.storage import RunFolder
from mfgtorch.storage.checkpoint import Checkpoint, read_checkpoint


class _Interruptions(pl.Callback):
    """Lets a signal end the run before any inner step, and `watch` before any outer iteration."""

    def __init__(self, guard: Guard, watch: Callable[[], None]) -> None:
        self.guard = guard
        self.watch = watch

    def on_train_epoch_start(self, *_: Any) -> None:
        self.watch()

    def on_train_batch_start(self, *_: Any) -> None:
        self.guard.check()


class Training:
    """A solver at its start or at the `saved` checkpoint. Building one writes nothing.

    One that only serves another run has no `folder` and nothing `attached`. Nobody reads its
    curves, but it can keep a `checkpoint`. One that has both a `folder` and a `checkpoint` is a
    second solver, and leaves the first one's files alone.
    """

    def __init__(
        self,
        job: Job,
        config: dict[str, Any],
        folder: RunFolder | None,
        saved: Checkpoint | None,
        attached: UserCallbacks | None,
        checkpoint: Path | None = None,
    ) -> None:
        if attached is None:
            job.check_time()
        if job.start and not saved:
            job = replace(job, start=job.start.read())
        self.job, self.config, self.folder = job, dict(config), folder
        self.saved, self.attached = saved, attached or UserCallbacks()
        self.checkpoint = checkpoint or (folder.checkpoint if folder else None)
        callbacks, loggers = self.attached.callbacks, self.attached.loggers
        saves = bool(self.checkpoint) or any(isinstance(each, Saver) for each in callbacks)
        simulators, policy, start = job.simulators(), copy.deepcopy(job.policy).cpu(), None
        check_crowd_use(models_of(simulators))
        self.outdated = saved is not None and is_outdated(saved, models_of(simulators))
        self._temperature = next(iter(simulators.values())).total_temperature
        self.fingerprint = saved and saved.fingerprint
        if saved and self.outdated:
            start = self._start_from(saved, policy, joint_layout(simulators))
            saved = self.saved = None
        elif saved:
            self._resume(policy, saved, bounds_of(models_of(simulators)))
        elif job.start:
            start = job.start.begin(policy, joint_layout(simulators), self._temperature)
            start.policy.to(job.settings.device)
        else:
            policy.build(joint_layout(simulators))
            check_policy(policy)
        if saves and not (saved or self.outdated):
            self.config["policy"] = savable(policy, config["policy"])
        if saves and not self.fingerprint:
            self.fingerprint = fingerprint_of(job, policy)
        self.solver = job.solver(job, simulators, policy.requires_grad_().to(job.settings.device))
        self.value_guard = ValueGuard(self.solver)
        began = time.perf_counter()
        if saved:
            self.solver.restore(saved)
        else:
            self.solver.begin(start)
        set_up = time.perf_counter() - began
        if saves:
            self._present_config()
        self.references = references_of(job)
        known = self.references if attached else dict.fromkeys(self.references, Reference())
        self.observer = Observer(self.solver, known, bool(folder or callbacks or loggers), set_up)
        if attached and job.evaluate.every:
            self.observer.measure_every(job.evaluate.every, Exploitability(self.solver))
        if saved:
            self.observer.load_state_dict(saved.callback(self.observer.state_key))
        self.trains = self.solver.stop_reason() is None  # or else it is only evaluated again

    def open_folder(self, source: Path | None) -> None:
        """Write the config, and take over a checkpoint from `source` or of other settings."""
        folder, saved = self.folder, self.saved
        if folder is None:
            return
        if self.outdated and folder.finished_result():  # it is about to be solved again
            folder.keep_copy()
        folder.write_config(self.config)
        folder.forget_failure()
        if saved and (source != folder.checkpoint or saved.config != self.config):
            self.saved = saved.reconfigured(self.config)
            self.saved.write(folder.checkpoint)

    def reconfigure(self, config: Mapping[str, Any]) -> None:
        """Go on under `config`, and put it into the run's files."""
        self.config.update(config)  # in place, since its results share it
        if folder := self.folder:
            read_checkpoint(folder.checkpoint).reconfigured(self.config).write(folder.checkpoint)
            folder.write_config(self.config)

    def train(self, guard: Guard, watch: Callable[[], None] = lambda: None) -> None:
        """Train until the settings, a callback, a signal or an error from `watch` end the run."""
        folder, observer, attached = self.folder, self.observer, self.attached
        callbacks: list[pl.Callback] = [_Interruptions(guard, watch), observer, self.value_guard]
        with ExitStack() as stack:
            if self.job.settings.progress:
                callbacks.append(stack.enter_context(closing(ProgressBar(self.solver))))
            if folder:
                board = TensorBoard(folder, self._events(folder), observer, self.config)
                callbacks.append(stack.enter_context(closing(board)))
            if attached.callbacks or attached.loggers:
                callbacks.append(stack.enter_context(closing(Publisher(observer, self.config))))
            if self.fingerprint:
                callbacks.append(Contents(self._present_config, self.fingerprint))
            callbacks += attached.callbacks
            if self.checkpoint:
                callbacks.append(RollingCheckpoint(self.checkpoint))
            resumed = (self.checkpoint, self.saved) if self.checkpoint and self.saved else None
            fit(self.solver, callbacks, attached.loggers, folder.path if folder else None, resumed)
        with suppress(SettingError):  # a run that saves nothing may have any policy
            self._present_config()

    def _present_config(self) -> dict[str, Any]:
        """Return the config, with the kind of policy that an algorithm has made by now."""
        if self.job.algorithm:
            policy = self.solver.iterate()
            self.config["policy"] = savable(policy, policy_node(policy))
        return self.config

    def _events(self, folder: RunFolder) -> Path:
        if self.checkpoint == folder.second_checkpoint:
            return folder.second_checkpoint.parent
        return folder.events(self.config)

    def _start_from(self, saved: Checkpoint, policy: Policy, layout: Layout) -> WarmStart:
        """Build `policy` afresh, and return the `saved` answer as its solver's start."""
        earlier, (vector, flow) = copy.deepcopy(policy), saved.answer
        self._resume(earlier, saved, layout.bounds)
        if vector is not None:
            earlier.load_vector(vector)
        trained = Trained(earlier, MeanField.from_state_dict(flow), saved.config)
        start = Start("resume", trained).begin(policy, layout, self._temperature)
        start.policy.to(self.job.settings.device)
        return start

    def _resume(self, policy: Policy, saved: Checkpoint, bounds: Mapping[str, GameBounds]) -> None:
        """Build `policy` as it was saved, if this is the same run."""
        job, config, before = self.job, self.config, saved.fingerprint
        policy.build(layout_from(saved.progress["layout"], bounds))
        with suppress(SettingError):  # a run from before that check goes on as it began
            config["policy"] = savable(policy, config["policy"])
        check_same_run(job, config, saved)
        if not job.solver.makes_policy:
            restore(policy, saved.policy, before and before.policy)
        config["start"] = saved.config["start"]
        done, wanted = saved.progress["iterations"], job.settings.outer_iterations
        if wanted is not None and wanted < done:
            remedy = f"the run has done {done}; give at least that"
            raise SettingError("outer_iterations", wanted, remedy)
