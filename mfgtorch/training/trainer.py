"""A quiet Lightning trainer."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import lightning as pl
from lightning.fabric.plugins.environments.lightning import LightningEnvironment

from mfgtorch.storage.checkpoint import Checkpoint
from mfgtorch.training.checkpoint import AtomicCheckpointIO, RollingCheckpoint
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
_NOISY_WARNINGS = (".*GPU available but not used", ".*LeafSpec", ".*`srun` command is available")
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


def fit(
    learner: Learner,
    callbacks: list[pl.Callback],
    resumed: tuple[Path, Checkpoint] | None = None,
) -> None:
    """Train until a callback stops the run. `resumed` is a checkpoint's path and contents."""
    path, checkpoint = resumed or (None, None)
    device = learner.simulator.device
    with _quiet():
        trainer = pl.Trainer(
            accelerator=device.type,
            devices=1 if device.index is None or device.type == "cpu" else [device.index],
            max_epochs=-1,
            callbacks=callbacks,
            # The plain environment turns off Lightning's SLURM requeue, which saves mid-step.
            plugins=[AtomicCheckpointIO(checkpoint), LightningEnvironment()],
            enable_checkpointing=any(isinstance(c, RollingCheckpoint) for c in callbacks),
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(learner, ckpt_path=path, weights_only=True)
