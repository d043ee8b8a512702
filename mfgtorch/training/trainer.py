"""A quiet Lightning trainer."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning as pl
import torch
from lightning.fabric.plugins.environments.lightning import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.callbacks import Checkpoint as Saver
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.strategies import SingleDeviceStrategy

from mfgtorch.errors import MfgError
from mfgtorch.storage.checkpoint import Checkpoint
from mfgtorch.training.checkpoint import AtomicCheckpointIO
from mfgtorch.training.learner import Learner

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


def _worth_showing(record: logging.LogRecord) -> bool:
    return not any(text in record.getMessage() for text in _NOISY_LOGS)


@contextmanager
def _quiet() -> Iterator[None]:
    for name in _LOGGERS:
        logging.getLogger(name).addFilter(_worth_showing)
    try:
        with warnings.catch_warnings():
            for message in _NOISY_WARNINGS:
                warnings.filterwarnings("ignore", message)
            yield
    finally:
        for name in _LOGGERS:
            logging.getLogger(name).removeFilter(_worth_showing)


class _AnyDevice(CPUAccelerator):
    """The run places its own tensors, on any device that torch has."""

    def setup_device(self, device: torch.device) -> None:
        pass


class _Stay(SingleDeviceStrategy):
    """Lightning's own moves the policy to the CPU as training ends, away from the simulator."""

    def teardown(self) -> None:
        pass


class _Trainer(pl.Trainer):
    """It stops only between outer iterations, where a run can be resumed exactly."""

    between = wish = False

    @property
    def should_stop(self) -> bool:
        return self.wish and self.between

    @should_stop.setter
    def should_stop(self, wish: bool) -> None:
        self.wish = self.wish or bool(wish)

    @property
    def received_sigterm(self) -> bool:
        """That signal is for the run's own handler, or for a launcher's."""
        return False


class _Gate(pl.Callback):
    def on_train_epoch_start(self, trainer: Any, pl_module: pl.LightningModule) -> None:
        trainer.between = False

    def on_train_epoch_end(self, trainer: Any, pl_module: pl.LightningModule) -> None:
        trainer.between = True


def fit(
    learner: Learner,
    callbacks: Sequence[pl.Callback],
    loggers: Sequence[Logger] = (),
    root: Path | None = None,
    resumed: tuple[Path, Checkpoint] | None = None,
) -> None:
    """Train until a callback stops the run. `resumed` is a checkpoint's path and contents."""
    path, checkpoint = resumed or (None, None)

    def given(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    with _quiet(), _explained():
        trainer = _Trainer(
            accelerator=_AnyDevice(),
            strategy=_Stay(learner.simulator.device),
            devices=1,
            max_epochs=-1,
            callbacks=[_Gate(), *callbacks],
            # The plain environment turns off Lightning's SLURM requeue, which saves mid-step.
            plugins=[AtomicCheckpointIO(checkpoint), LightningEnvironment()],
            enable_checkpointing=given(Saver),
            logger=list(loggers) or False,
            log_every_n_steps=1,
            default_root_dir=root,
            enable_progress_bar=given(ProgressBar),
            enable_model_summary=False,
        )
        trainer.fit(learner, ckpt_path=path, weights_only=True)


@contextmanager
def _explained() -> Iterator[None]:
    """Lightning's objections to a user's callbacks, as short errors."""
    try:
        yield
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith("Early stopping"):
            raise
        raise MfgError(f"callbacks: {' '.join(str(error).split())}") from None
