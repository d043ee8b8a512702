"""The run's figures for Lightning's loggers, and for callbacks that monitor one."""

from collections.abc import Mapping, Sequence
from typing import Any

import lightning as pl
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.loggers import Logger

from mfgtorch.evaluation.observer import Observer
from mfgtorch.reporting.columns import final_scalars, hyperparameters
from mfgtorch.reporting.result import Result


class Publisher(pl.Callback):
    """Passes on the observer's scalars under their tags. A logger's step is the inner step."""

    def __init__(self, observer: Observer, config: Mapping[str, Any]) -> None:
        self.observer, self.config = observer, config
        self.waiting: list[EarlyStopping] = []

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        for logger in trainer.loggers:
            logger.log_hyperparams(hyperparameters(self.config))
        # The first iterations have no error estimate, which is no reason to fail.
        for callback in trainer.early_stopping_callbacks:
            if callback.strict and callback.monitor == "outer/error_estimate":
                callback.strict = False
                self.waiting.append(callback)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        self._publish(trainer)

    def on_train_epoch_end(self, trainer: pl.Trainer, *_: Any) -> None:
        self._publish(trainer)

    def close(self) -> None:
        for callback in self.waiting:
            callback.strict = True

    def _publish(self, trainer: pl.Trainer) -> None:
        scalars = self.observer.scalars
        values = torch.tensor(list(scalars.values()), dtype=torch.float64)
        trainer.callback_metrics.update(zip(scalars, values, strict=True))
        for logger in trainer.loggers:
            row = {**scalars, "epoch": trainer.current_epoch}
            logger.log_metrics(row, self.observer.solver.steps)


def log_verdict(loggers: Sequence[Logger], result: Result) -> None:
    """Log the figures that evaluation has added after training."""
    for logger in loggers:
        logger.log_metrics(final_scalars(result), result.steps)
        logger.save()
        logger.finalize("success")
