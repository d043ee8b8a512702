"""Lightning's side of checkpoints."""

from pathlib import Path
from typing import Any, cast

import lightning as pl
from lightning.pytorch import callbacks
from lightning.pytorch.plugins.io import CheckpointIO

from mfgtorch.equilibrium.solver import Solver
from mfgtorch.errors import RunError
from mfgtorch.storage.checkpoint import Checkpoint, Fingerprint


class AtomicCheckpointIO(CheckpointIO):
    """Writes atomically. Lightning's own moves the file across file systems, and hides errors."""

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


class Contents(pl.Callback):
    """Adds the run to every checkpoint, also to those of a user's `ModelCheckpoint`."""

    def __init__(self, config: dict[str, Any], fingerprint: Fingerprint) -> None:
        self.config, self.fingerprint = config, fingerprint

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        solver = cast(Solver, pl_module)
        if not 0 < solver.steps == solver.iterations * solver.inner_steps:
            raise RunError("a callback saved inside an outer iteration; save in on_train_epoch_end")
        checkpoint |= Checkpoint.of(self.config, solver.progress(), self.fingerprint).content


class RollingCheckpoint(callbacks.Checkpoint):
    """Rewrites one file after outer iterations, once all other callbacks have finished."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        solver = cast(Solver, pl_module)
        if trainer.should_stop or not (solver.iterations - 1) % solver.iterations_per_checkpoint:
            trainer.save_checkpoint(self.path, weights_only=False)
