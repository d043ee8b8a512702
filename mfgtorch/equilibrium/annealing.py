"""A temperature that falls from one outer iteration to the next."""

from dataclasses import dataclass
from typing import cast

import lightning.pytorch as pl

from mfgtorch.equilibrium.solver import Solver
from mfgtorch.errors import check_count, check_number


@dataclass(eq=False)
class Annealing(pl.Callback):
    """Begins at `factor` times the regulariser's temperature, and falls geometrically.

    After so many outer `iterations` the temperature is the regulariser's own, and only then can
    the run converge.
    """

    factor: float = 10.0
    iterations: int = 10

    def __post_init__(self) -> None:
        check_number("factor", self.factor, above=0)
        check_count("iterations", self.iterations)

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        left = max(1 - trainer.current_epoch / self.iterations, 0)
        cast(Solver, pl_module).anneal(self.factor**left)
