"""The `optimizer` config group, the settings that it refuses, and the memory that it needs."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from mfgtorch.equilibrium import Conflict, Task, caps
from mfgtorch.errors import SettingError, check_choice, check_count, check_instance
from mfgtorch.games import BlackBox, Game
from mfgtorch.policies import Layout, NetworkPolicy
from mfgtorch.simulation import SAMPLINGS
from mfgtorch.solvers.policy_gradient.estimators import (
    CoordinateEstimator,
    Estimator,
    PathwiseEstimator,
    SphereEstimator,
)
from mfgtorch.solvers.policy_gradient.steps import NaturalStep, NewtonStep, StepRule
from mfgtorch.solvers.policy_gradient.tuning import TUNING

_PROBES = 8192  # states that a network's layers hold at once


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
        check_instance("estimator", self.estimator, Estimator, "an mfg.Estimator")
        check_instance("step", self.step, StepRule, "an mfg.StepRule")
        check_choice("sampling", self.sampling, SAMPLINGS)
        for key in ("paths", "max_paths", "double_every"):
            check_count(key, getattr(self, key))
        if self.max_paths < self.paths:
            raise SettingError("paths", self.paths, f"raise max_paths from {self.max_paths} too")
        if isinstance(self.estimator, SphereEstimator) and self.sampling != "plain":
            raise SettingError("sampling", self.sampling, "the sphere estimator needs plain")
        if isinstance(self.step, NewtonStep) and not self.estimator.measures_curvature:
            remedy = "this estimator measures no curvature; use optimizer/step=natural"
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
        return self.estimator.differentiates

    @property
    def most_transitions(self) -> float:
        """The default cap on a run."""
        return TUNING.most_taped_transitions if self.taped else TUNING.most_transitions

    def paths_at(self, step: int, warm: bool = False) -> int:
        """Count the trajectories for each parameter vector in step number `step`.

        A `warm` start skips the smallest batches, whose noise would undo it.
        """
        periods = max(step // self.double_every, warm * TUNING.warm_doublings)
        quick = TUNING.quick_doublings
        doublings = min(periods, quick + max(0, periods - quick) // 10)
        return min(self.max_paths, self.paths << min(doublings, 40))


def conflicts_of(task: Task) -> list[Conflict]:
    """List the parts of the optimizer that do not fit the problem, the policy or the entropy."""
    method, policy = task.optimizer, task.policy
    return [
        (
            isinstance(task.problem, BlackBox)
            and (method.taped or isinstance(method.estimator, CoordinateEstimator)),
            "optimizer", type(method.estimator).__name__,
            "a black box shares neither noise nor gradients; remove it, or use optimizer=black_box",
        ),
        (
            task.warm and method.restart,
            "optimizer.restart", "true", "it would discard the start; remove one of the two",
        ),
        (
            task.continuous and method.restart,
            "optimizer.restart", "true", "continuous=true needs warm starts; remove one of the two",
        ),
        (
            isinstance(method.step, NewtonStep) and not policy.linear,
            "optimizer/step", "newton",
            "a neural policy needs optimizer=pathwise or optimizer/step=natural",
        ),
        (
            isinstance(method.step, NaturalStep) and not task.entropy.exploring,
            "optimizer/step", "natural", "needs a temperature above 0; use optimizer/step=adam",
        ),
        (
            method.step.self_scaling and policy.variance_name != "log_variance",
            "policy.logarithmic", "false", "needs optimizer/step=sgd or optimizer/step=adam",
        ),
    ]  # fmt: skip


def memory_of(task: Task, layout: Layout, sizes: Mapping[str, int]) -> dict[str, int]:
    """Estimate the bytes of the largest batch, and of all live copies of the policy."""
    policy, method = copy.copy(task.policy), task.optimizer
    for key in sizes.keys() & {"policy.width", "policy.depth", "policy.knots"}:
        vars(policy)[key.removeprefix("policy.")] = sizes[key]
    size, most = sum(map(math.prod, policy.shapes(layout).values())), sizes["optimizer.max_paths"]
    rows = sizes.get("optimizer.estimator.points") or method.estimator.rows(size)
    method = replace(method, paths=min(method.paths, most), max_paths=most)
    paths = _largest_batch(method, task, rows * layout.steps)
    paths *= rows if method.sampling == "plain" and isinstance(task.problem, Game) else 1
    entries = layout.steps * (layout.state_dim + layout.action_dim)
    taped = 2 * layout.steps + (64 if isinstance(policy, NetworkPolicy) else 1024)
    copies = (taped if method.taped else 3 * rows) + 4 * sizes.get("inner_steps", 2)
    hidden = 0 if policy.linear else sizes.get("policy.width", 0)
    layers = hidden * (8 * _PROBES * sizes.get("policy.depth", 1) + 3 * sizes["particles"])
    return {
        "optimizer.max_paths": 8 * 3 * (entries + sizes.get("model.initial_dim", 0)) * paths,
        "policy": 8 * (size * copies + layers),
    }


def _largest_batch(method: Optimizer, task: Task, cost: int) -> int:
    """Return the most paths that the run reaches before a cap, at `cost` transitions each."""
    inner = task.settings.inner_steps or 2
    iterations, cap = caps(task.settings, method.most_transitions)
    paths, spent = method.paths, 0
    for iteration in range(min(iterations, 10**5)):
        if spent >= cap or paths == method.max_paths:
            return paths
        paths = method.paths_at((iteration + 1) * inner - 1, task.warm)
        spent += inner * cost * method.paths_at(iteration * inner, task.warm)
    return paths
