"""A quiet Lightning trainer, which stops and saves only between outer iterations."""

import copy
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import lightning as pl
import torch
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import callbacks
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.callbacks import Checkpoint as Saver
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.strategies import SingleDeviceStrategy

from mfgtorch.equilibrium.solver import MeanFieldUpdate, Solver
from mfgtorch.equilibrium.task import Task
from mfgtorch.errors import MfgError, RunError
from mfgtorch.model import Model
from mfgtorch.policies import Layout
from mfgtorch.simulation import joint_layout
from mfgtorch.storage.checkpoint import Checkpoint, Fingerprint, read_checkpoint

_NOISY_LOGS = (
    "GPU available",
    "TPU available",
    "Tip:",
    "Restoring states from",
    "Restored all states",
    "`Trainer.fit` stopped",
    "LOCAL_RANK",
    "Received SIGTERM",
    "Detected KeyboardInterrupt",
    "Loading `train_dataloader`",
)
_NOISY_WARNINGS = (
    ".*GPU available but not used",
    ".*LeafSpec",
    ".*`srun` command is available",
    ".*in eval mode",
    ".*Checkpoint directory .* exists",
)
_LOGGERS = (
    "lightning.pytorch.utilities.rank_zero",
    "lightning.fabric.utilities.rank_zero",
    "lightning.pytorch.accelerators.cuda",
    "lightning.pytorch.trainer.connectors.signal_connector",
)


class AtomicCheckpointIO(CheckpointIO):
    """Writes atomically. Lightning's own moves the file across file systems, and hides errors."""

    def __init__(self, loaded: Checkpoint | None) -> None:
        self.loaded = loaded  # already read and checked
        self.folders: set[Path] = set()  # that it has saved into

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        Checkpoint(checkpoint).write(Path(path))
        self.folders.add(Path(path).resolve().parent)

    def load_checkpoint(
        self, path: str | Path, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        assert self.loaded is not None
        return dict(self.loaded.content)

    def remove_checkpoint(self, path: str | Path) -> None:
        """Remove a `ModelCheckpoint`'s older file.

        After a resume its path comes from the saved state, which could name any file.
        """
        if Path(path).resolve().parent in self.folders:
            with suppress(RunError):
                read_checkpoint(Path(path))
                Path(path).unlink()


class Contents(pl.Callback):
    """Adds the run to every checkpoint, also to those of a user's `ModelCheckpoint`."""

    def __init__(self, config: Callable[[], dict[str, Any]], fingerprint: Fingerprint) -> None:
        self.config, self.fingerprint = config, fingerprint

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        solver = cast(Solver, pl_module)
        if not 0 < solver.steps == solver.iterations * solver.inner_steps:
            raise RunError("a callback saved inside an outer iteration; save in on_train_epoch_end")
        checkpoint |= Checkpoint.of(self.config(), solver.progress(), self.fingerprint).content


class RollingCheckpoint(callbacks.Checkpoint):
    """Rewrites one file after outer iterations, once all other callbacks have finished."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        solver = cast(Solver, pl_module)
        if trainer.should_stop or not (solver.iterations - 1) % solver.iterations_per_checkpoint:
            trainer.save_checkpoint(self.path, weights_only=False)


def _is_news(record: logging.LogRecord) -> bool:
    return not any(text in record.getMessage() for text in _NOISY_LOGS)


@contextmanager
def _quiet() -> Iterator[None]:
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(_is_news)
    try:
        with warnings.catch_warnings():
            for message in _NOISY_WARNINGS:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for name in _LOGGERS:
            logging.getLogger(name).removeFilter(_is_news)


class _AnyDevice(CPUAccelerator):
    """The run places its own tensors, on any device that torch has."""

    def setup_device(self, device: torch.device) -> None:
        pass


class _Stay(SingleDeviceStrategy):
    """Leaves the policy on its device as training ends. Lightning's own moves it to the CPU."""

    def teardown(self) -> None:
        pass


class _Trainer(pl.Trainer):
    """Stops only between outer iterations, where a run can be resumed exactly."""

    between = requested = False

    @property
    def should_stop(self) -> bool:
        return self.requested and self.between

    @should_stop.setter
    def should_stop(self, requested: bool) -> None:
        self.requested = self.requested or bool(requested)

    @property
    def received_sigterm(self) -> bool:
        """Always false: that signal is for the run's own handler, or for a launcher's."""
        return False


class _Gate(pl.Callback):
    def on_train_epoch_start(self, trainer: Any, pl_module: pl.LightningModule) -> None:
        trainer.between = False

    def on_train_epoch_end(self, trainer: Any, pl_module: pl.LightningModule) -> None:
        trainer.between = True


def fit(
    solver: Solver,
    callbacks: Sequence[pl.Callback] = (),
    loggers: Sequence[Logger] = (),
    root: Path | None = None,
    resumed: tuple[Path, Checkpoint] | None = None,
) -> None:
    """Train until the run is stopped. `resumed` is a checkpoint's path and contents."""
    path, checkpoint = resumed or (None, None)

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    with _quiet(), _explained():
        trainer = _Trainer(
            accelerator=_AnyDevice(),
            strategy=_Stay(solver.simulator.device),
            devices=1,
            max_epochs=-1,
            callbacks=[_Gate(), MeanFieldUpdate(), *callbacks],
            # The plain environment turns off Lightning's SLURM requeue, which saves mid-step.
            plugins=[AtomicCheckpointIO(checkpoint), LightningEnvironment()],
            enable_checkpointing=has(Saver),
            logger=list(loggers) or False,
            log_every_n_steps=1,
            default_root_dir=root,
            enable_progress_bar=has(ProgressBar),
            enable_model_summary=False,
        )
        trainer.fit(solver, ckpt_path=path, weights_only=True)


def begun(
    kind: type[Solver],
    task: Task,
    models: Mapping[str, Model] | None = None,
    layout: Layout | None = None,
) -> Solver:
    """Set up a solver that serves another run, on any checked `models` and their `layout`."""
    simulators = task.simulators(models)
    policy = copy.deepcopy(task.policy)
    policy.build(layout or joint_layout(simulators))
    solver = kind(task, simulators, policy)
    solver.begin(None)
    return solver


@torch.enable_grad()
def trained(kind: type[Solver], task: Task, models: Mapping[str, Model], layout: Layout) -> Solver:
    """Return such a solver, once it has stopped."""
    solver = begun(kind, task, models, layout)
    fit(solver)
    return solver


@contextmanager
def _explained() -> Iterator[None]:
    """Turn Lightning's objections to a user's callbacks into short errors."""
    try:
        yield
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping"):
            raise
        raise MfgError(f"callbacks: {' '.join(str(error).split())}") from None
