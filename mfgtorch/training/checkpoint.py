"""Lightning's side of checkpoints."""

from pathlib import Path
from typing import Any

import lightning as pl
from lightning.pytorch import callbacks
from lightning.pytorch.plugins.io import CheckpointIO

from mfgtorch.storage.checkpoint import Checkpoint
from mfgtorch.training.learner import Learner


class AtomicCheckpointIO(CheckpointIO):
    """Lightning's own writer moves the file across file systems, and hides some errors."""

    def __init__(self, loaded: Checkpoint | None) -> None:
        self.loaded = loaded  # already read and checked

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        Checkpoint(checkpoint).write(Path(path))

    def load_checkpoint(
        self, path: str | Path, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        assert self.loaded is not None
        return dict(self.loaded.content)

    def remove_checkpoint(self, path: str | Path) -> None:
        Path(path).unlink(missing_ok=True)


class RollingCheckpoint(callbacks.Checkpoint):
    """Rewrites one file after each outer iteration, once all other callbacks have finished."""

    def __init__(self, path: Path, config: dict[str, Any]) -> None:
        self.path, self.config = path, config

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        assert isinstance(pl_module, Learner)
        checkpoint |= Checkpoint.of(checkpoint, self.config, pl_module.progress()).content
