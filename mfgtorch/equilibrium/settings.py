"""How long a run trains, and on what."""

import math
from dataclasses import dataclass

import torch

from mfgtorch.errors import SettingError, check_choice, check_count, check_number

DEFAULT_TOLERANCE = 0.02
LOOSEST_TOLERANCE = 0.05  # no larger error counts as converged
MOST_STEPS = 10_000  # of a game
FEEDBACK = 3.0  # how much the crowd's reaction is taken to enlarge a residual, unless measured
TRAINING_SHARE = 0.8  # of `max_trajectories`; the rest is for evaluation


@dataclass(frozen=True)
class Settings:
    """How long a run trains, and on what. None leaves the choice to the solver."""

    outer_iterations: int | None = None  # the paper's K; None trains until the error is small
    inner_steps: int | None = None  # the paper's I; None is 2, or 1 under cross-entropy or `auto`
    tolerance: float | None = None  # stop once the solver's own error estimate is this small
    max_transitions: int | None = None  # a cap on trajectories times N, and the same on evaluation
    particles: int = 4096  # members of the population, over all scenarios; `auto` adds more
    scenarios: int | None = None  # paths of the common noise; None is 32 where there is any
    actions: str = "relaxed"  # or "sampled"
    compile: bool = False
    device: str = "cpu"
    threads: int = 1  # another count changes the last digits of the results
    progress: bool = True
    max_trajectories: int | None = None  # all that a black box or an environment may play
    max_seconds: float | None = None  # the run ends after the iteration in which this time is up

    def __post_init__(self) -> None:
        caps = ("max_transitions", "max_trajectories")
        for key in ("outer_iterations", "inner_steps", *caps, "scenarios"):
            if getattr(self, key) is not None:
                check_count(key, getattr(self, key))
        if self.tolerance is not None:
            check_number("tolerance", self.tolerance, above=0, most=1)
        if self.max_seconds is not None:
            check_number("max_seconds", self.max_seconds, above=0)
        check_count("particles", self.particles, least=2)
        check_count("threads", self.threads)
        check_choice("actions", self.actions, ("relaxed", "sampled"))
        try:
            torch.zeros(1, dtype=torch.float64, device=self.device).item()
        except (RuntimeError, AssertionError, TypeError, ImportError):
            remedy = "torch cannot compute in float64 on it here; use device=cpu"
            raise SettingError("device", self.device, remedy) from None

    @property
    def bar(self) -> float:
        """The largest error that counts as converged."""
        return tolerance_of(self, LOOSEST_TOLERANCE)

    def evaluation_cap(self, steps: int) -> str:
        """Name the setting that leaves the least room to evaluate a game of so many `steps`."""
        paths = (self.max_transitions or math.inf) / steps
        tighter = (1 - TRAINING_SHARE) * (self.max_trajectories or math.inf) < paths
        return "max_trajectories" if tighter else "max_transitions"


def tolerance_of(settings: Settings, default: float) -> float:
    """Return the user's tolerance or else `default`, but none looser than counts as converged."""
    return min(settings.tolerance or default, LOOSEST_TOLERANCE)
