"""The settings that policy gradient refuses, and the memory that it needs."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace

from mfgtorch.equilibrium import Conflict, Task, caps
from mfgtorch.games import BlackBox, Game
from mfgtorch.policies import Layout, NetworkPolicy
from mfgtorch.solvers.policy_gradient.estimators import SphereEstimator
from mfgtorch.solvers.policy_gradient.optimizer import Optimizer
from mfgtorch.solvers.policy_gradient.steps import NaturalStep, NewtonStep

_PROBES = 8192  # states that a network's layers hold at once


def conflicts_of(task: Task) -> list[Conflict]:
    """List the parts of the optimizer that do not fit the problem, the policy or the entropy."""
    method, policy = task.optimizer, task.policy
    return [
        (
            isinstance(task.problem, BlackBox) and not isinstance(method.estimator, SphereEstimator),
            "optimizer", type(method.estimator).__name__,
            "a black box shares neither noise nor gradients; remove it, or use optimizer=black_box",
        ),
        (
            task.warm and method.restart,
            "optimizer.restart", "true", "it would discard the start; remove one of the two",
        ),
        (
            isinstance(method.step, NewtonStep) and not policy.linear,
            "optimizer/step", "newton",
            "a neural policy needs optimizer=pathwise or optimizer/step=natural",
        ),
        (
            isinstance(method.step, NaturalStep) and not task.entropy.total,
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
