"""When a run ends, and when it may call itself converged."""

import math

import lightning as pl

from mfgtorch.training.learner import Learner
from mfgtorch.training.settings import LOOSEST_TOLERANCE, TRAINING_SHARE, Settings

LARGEST_GAP = 0.05
_MOST_ITERATIONS = 500


def caps(settings: Settings, default_transitions: float) -> tuple[int, float]:
    """The most outer iterations and transitions."""
    if settings.outer_iterations is not None:
        return settings.outer_iterations, settings.max_transitions or math.inf
    return _MOST_ITERATIONS, settings.max_transitions or default_transitions


def cap_of(settings: Settings, steps: int) -> str:
    """The name of the setting that leaves evaluation the least room."""
    own = (settings.max_transitions or math.inf) / steps
    tighter = (1 - TRAINING_SHARE) * (settings.max_trajectories or math.inf) < own
    return "max_trajectories" if tighter else "max_transitions"


def reached(learner: Learner, default_transitions: float) -> str | None:
    """The name of the one of `caps` that the run has reached."""
    most_iterations, most_transitions = caps(learner.settings, default_transitions)
    if learner.iterations >= most_iterations:
        return "outer_iterations"
    return "max_transitions" if learner.simulator.transitions >= most_transitions else None


def _within(learner: Learner, tolerance: float) -> bool:
    found = learner.assessment
    if found is None or found.error is None:
        return False
    return found.error <= min(tolerance, LOOSEST_TOLERANCE) and found.gap <= LARGEST_GAP


def converged(learner: Learner) -> bool:
    """Whether the learner's own error estimate is small and the belief matches the population."""
    return _within(learner, learner.settings.bar)


def stop_reason(learner: Learner) -> str | None:
    """The name of the setting that ends the run now, or None to go on."""
    tolerance = learner.settings.tolerance
    if tolerance is None and learner.settings.outer_iterations is None:
        tolerance = learner.default_tolerance()
    if tolerance is not None and learner.may_stop() and _within(learner, tolerance):
        return "tolerance"
    return learner.exhausted()


class Stopping(pl.Callback):
    """Ends the run between outer iterations only, where it can be resumed exactly."""

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert isinstance(pl_module, Learner)
        trainer.should_stop = stop_reason(pl_module) is not None
