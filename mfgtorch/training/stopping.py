"""When a run ends, and when it may call itself converged."""

import lightning as pl

from mfgtorch.training.module import Learner

DEFAULT_TOLERANCE = 0.02
LOOSEST_TOLERANCE = 0.05  # no larger error counts as converged
LARGEST_GAP = 0.05
MAX_TRANSITIONS = 3 * 10**9
MAX_ITERATIONS = 500
_FEWEST_ITERATIONS, _FEWEST_STEPS = 12, 24  # before the error estimate may end a run
_CHEAP_TRANSITIONS, _CHEAP_STEPS = 4 * 10**7, 64  # effort that a default run spends in any case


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
    open_ended = settings.outer_iterations is None
    if done >= _FEWEST_ITERATIONS and learner.steps >= _FEWEST_STEPS:
        if settings.tolerance is not None:
            if _within(learner, settings.tolerance):
                return "tolerance"
        elif open_ended and _within(learner, DEFAULT_TOLERANCE):
            if transitions >= _CHEAP_TRANSITIONS or learner.steps >= _CHEAP_STEPS:
                return "tolerance"
    if done >= (settings.outer_iterations or MAX_ITERATIONS):
        return "outer_iterations"
    cap = settings.max_transitions or (MAX_TRANSITIONS if open_ended else None)
    return "max_transitions" if cap is not None and transitions >= cap else None


class Stopping(pl.Callback):
    """Ends the run between outer iterations only, where it can be resumed exactly."""

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        assert isinstance(pl_module, Learner)
        trainer.should_stop = stop_reason(pl_module) is not None
