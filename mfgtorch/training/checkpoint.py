"""Checkpoints that are atomic, versioned and loaded without running any code."""

import io
import zipfile
from pathlib import Path
from typing import Any

import lightning as pl
import torch
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import CheckpointIO

from mfgtorch.errors import RunError
from mfgtorch.storage import check_format, write_atomically

FORMAT = 1


def write_checkpoint(checkpoint: dict[str, Any], path: Path) -> None:
    """Replace `path` in one step, or leave it as it was."""
    buffer = io.BytesIO()
    torch.save({**checkpoint, "mfgtorch_format": FORMAT}, buffer)
    write_atomically(path, buffer.getvalue())


def read_checkpoint(path: Path, device: torch.device | str = "cpu") -> dict[str, Any]:
    """The contents of a checkpoint, or an error that says why they cannot be trusted."""
    try:
        data = io.BytesIO(path.read_bytes())
    except OSError as error:
        raise RunError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    try:
        intact = zipfile.ZipFile(data).testzip() is None  # torch.load checks no checksums
    except Exception:
        intact = False
    if not intact:
        raise RunError(
            f"{path} is truncated, damaged or not a checkpoint; restore a copy of it, "
            "or delete it to start the run again"
        )
    try:
        data.seek(0)
        checkpoint = torch.load(data, map_location=device, weights_only=True)
    except Exception:
        checkpoint = None
    if not isinstance(checkpoint, dict) or "mfgtorch_format" not in checkpoint:
        raise RunError(f"{path} is not an mfgtorch checkpoint; give a run's checkpoints/last.ckpt")
    check_format(path, checkpoint["mfgtorch_format"], FORMAT)
    return checkpoint


class AtomicCheckpointIO(CheckpointIO):
    """Lightning's own writer moves the file across file systems, and hides some errors."""

    def __init__(self, loaded: dict[str, Any] | None) -> None:
        self.loaded = loaded  # already read and checked

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        write_checkpoint(checkpoint, Path(path))

    def load_checkpoint(
        self, path: str | Path, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        assert self.loaded is not None
        return dict(self.loaded)

    def remove_checkpoint(self, path: str | Path) -> None:
        Path(path).unlink(missing_ok=True)


class RollingCheckpoint(Checkpoint):
    """Rewrites one file after each outer iteration, once all other callbacks have finished."""

    def __init__(self, path: Path, config: dict[str, Any]) -> None:
        self.path, self.config = path, config

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["config"] = self.config
