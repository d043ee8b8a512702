"""When a run ends, and when it may call itself converged."""

import math

import lightning as pl

from mfgtorch.estimators import PathwiseEstimator
from mfgtorch.training.module import Learner
from mfgtorch.training.optimizer import Optimizer
from mfgtorch.training.settings import Settings

DEFAULT_TOLERANCE = 0.02
LOOSEST_TOLERANCE = 0.05  # no larger error counts as converged
LARGEST_GAP = 0.05
_FEWEST_ITERATIONS, _FEWEST_STEPS = 12, 24  # before the error estimate may end a run
_CHEAP_TRANSITIONS, _CHEAP_STEPS = 4 * 10**7, 64  # effort that a default run spends in any case


def caps(settings: Settings, method: Optimizer) -> tuple[int, float]:
    """The most outer iterations and transitions. One of autograd's costs as much as a hundred."""
    if settings.outer_iterations is not None:
        return settings.outer_iterations, settings.max_transitions or math.inf
    default = 4e7 if isinstance(method.estimator, PathwiseEstimator) else 2.4e9
    return 500, settings.max_transitions or default


def _within(learner: Learner, tolerance: float) -> bool:
    found = learner.assessment
    if found is None or found.error is None:
        return False
    return found.error <= min(tolerance, LOOSEST_TOLERANCE) and found.gap <= LARGEST_GAP


def converged(learner: Learner) -> bool:
    """Whether the error estimate is small and the belief matches the population."""
    return _within(learner, learner.settings.tolerance or LOOSEST_TOLERANCE)


def stop_reason(learner: Learner) -> str | None:
    """The name of the setting that ends the run now, or None to go on."""
    settings, done = learner.settings, learner.history.iterations
    transitions = learner.simulator.trajectories * learner.simulator.steps
    tolerance = settings.tolerance
    if tolerance is None and settings.outer_iterations is None:
        spent = transitions >= _CHEAP_TRANSITIONS or learner.steps >= _CHEAP_STEPS
        tolerance = DEFAULT_TOLERANCE if spent else None
    mature = done >= _FEWEST_ITERATIONS and learner.steps >= _FEWEST_STEPS
    if tolerance is not None and mature and _within(learner, tolerance):
        return "tolerance"
    most_iterations, most_transitions = caps(settings, learner.method)
    if done >= most_iterations:
        return "outer_iterations"
    return "max_transitions" if transitions >= most_transitions else None


class Stopping(pl.Callback):
    """Ends the run between outer iterations only, where it can be resumed exactly."""

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert isinstance(pl_module, Learner)
        trainer.should_stop = stop_reason(pl_module) is not None
