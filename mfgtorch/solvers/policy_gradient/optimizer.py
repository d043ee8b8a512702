"""The `optimizer` config group: an estimator, a step rule and the paths that feed them."""

from dataclasses import dataclass, field

from mfgtorch.errors import SettingError, check_choice, check_count
from mfgtorch.simulation import SAMPLINGS
from mfgtorch.solvers.policy_gradient.estimators import (
    CoordinateEstimator,
    Estimator,
    PathwiseEstimator,
    SphereEstimator,
)
from mfgtorch.solvers.policy_gradient.steps import NaturalStep, NewtonStep, StepRule
from mfgtorch.solvers.policy_gradient.tuning import TUNING


@dataclass(frozen=True)
class Optimizer:
    """The inner loop of policy gradient. The defaults are `optimizer=zeroth_order`.

    Each parameter vector is scored on `paths` trajectories at first. That number doubles every
    `double_every` steps up to `max_paths`, so the search is cheap and the finish is precise.
    After six doublings, each further one takes ten times as long.
    """

    estimator: Estimator = field(default_factory=CoordinateEstimator)
    step: StepRule = field(default_factory=NewtonStep)
    sampling: str = "importance"
    paths: int = 256
    max_paths: int = 131072
    double_every: int = 4
    warm_up: bool = True  # under cross-entropy, begin with Shannon entropy alone
    restart: bool = False  # sample a new policy in each outer iteration, as Algorithm 1 does
    average: bool = True  # report the average of the later iterates instead of the last

    def __post_init__(self) -> None:
        check_choice("sampling", self.sampling, SAMPLINGS)
        for key in ("paths", "max_paths", "double_every"):
            check_count(key, getattr(self, key))
        if self.max_paths < self.paths:
            raise SettingError("paths", self.paths, f"raise max_paths from {self.max_paths} too")
        if isinstance(self.estimator, SphereEstimator) and self.sampling != "plain":
            raise SettingError("sampling", self.sampling, "the sphere estimator needs plain")
        if isinstance(self.step, NewtonStep) and not isinstance(
            self.estimator, CoordinateEstimator
        ):
            remedy = "only the coordinate estimator measures curvature; use optimizer/step=natural"
            raise SettingError("step", "newton", remedy)

    @staticmethod
    def pathwise() -> "Optimizer":
        """Return `optimizer=pathwise`: autograd gradients and natural steps."""
        return Optimizer(PathwiseEstimator(), NaturalStep(), max_paths=2048, double_every=8)

    @staticmethod
    def black_box() -> "Optimizer":
        """Return `optimizer=black_box`: wide pairs and large batches, for unshared noise."""
        sphere = SphereEstimator(radius=0.4, points=256, paired=True)
        return Optimizer(sphere, NaturalStep(), "plain", paths=2048, max_paths=16384)

    @property
    def taped(self) -> bool:
        """Whether autograd runs through the game."""
        return isinstance(self.estimator, PathwiseEstimator)

    @property
    def most_transitions(self) -> float:
        """The default cap on a run."""
        return TUNING.most_taped_transitions if self.taped else TUNING.most_transitions

    def paths_at(self, step: int, warm: bool = False) -> int:
        """Count the trajectories for each parameter vector in step number `step`.

        A `warm` start skips the smallest batches, whose noise would undo it.
        """
        rounds = max(step // self.double_every, warm * TUNING.warm_doublings)
        quick = TUNING.quick_doublings
        doublings = min(rounds, quick + max(0, rounds - quick) // 10)
        return min(self.max_paths, self.paths << min(doublings, 40))
