"""A run's typed result, and its form in `result.json`."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.reference import Metrics, Solution, as_array
from mfgtorch.mean_field import MeanField
from mfgtorch.policies import ConstantGainPolicy, Policy, Schedule
from mfgtorch.storage import RESULT_FORMAT
from mfgtorch.theory.discrete import Array


@dataclass(frozen=True)
class Table:
    """A policy's numbers, or their standard errors. Axes of vector states appear only if needed.

    `gain` is a number for the paper's policy, one entry for each step for other linear policies,
    and None for a neural one.
    """

    gain: float | Array | None
    variance: Array
    offset: Array | None

    @staticmethod
    def of(policy: Policy, schedule: Schedule) -> "Table":
        """The first row of `schedule`."""
        scalar = policy.layout.state_dim == policy.layout.action_dim == 1
        variance, gain, offset = (None if t is None else as_array(t[:, 0]) for t in schedule)
        assert variance is not None
        if scalar:
            variance, gain, offset = variance.ravel(), _flat(gain), _flat(offset)
        if isinstance(policy, ConstantGainPolicy) and gain is not None:
            return Table(float(gain.flat[0]), variance, None)
        return Table(gain, variance, offset)


def _flat(values: Array | None) -> Array | None:
    return None if values is None else values.ravel()


@dataclass(frozen=True)
class Result:
    """What `solve` returns. docs/results.md defines each figure."""

    status: str  # "finished", "diverged" or "interrupted"
    converged: bool
    error_estimate: float | None
    stopped_by: str | None
    outer_iterations: int
    steps: int
    trajectories: int
    particles: int
    policy: Policy = field(repr=False)
    mean_field: MeanField
    learned: Table
    metrics: Metrics
    discrete: Solution | None = field(repr=False)
    continuous: Solution | None = field(repr=False)
    curves: dict[str, list[Any]] = field(repr=False)
    config: dict[str, Any] = field(repr=False)
    run_dir: Path | None
    standard_errors: Table | None = None
    degrees_of_freedom: float | None = None
    value_estimate: Interval | None = None
    exploitability_lower_bound: Interval | None = None
    players: dict[int, Interval] = field(default_factory=dict)

    @property
    def gain(self) -> float | Array | None:
        """The learned gain."""
        return self.learned.gain

    @property
    def variance(self) -> Array:
        """The learned exploration schedule."""
        return self.learned.variance

    def to_json(self) -> dict[str, Any]:
        """The contents of `result.json`. It has no time or path: equal runs give equal files."""
        flows = {
            "mean": as_array(self.mean_field.mean),
            "variance": as_array(self.mean_field.variance),
        }
        errors = self.standard_errors
        known = {"discrete": self.discrete, "continuous": self.continuous}
        content = {
            "format": RESULT_FORMAT,
            "status": self.status,
            "converged": self.converged,
            "error_estimate": self.error_estimate,
            "stopped_by": self.stopped_by,
            "outer_iterations": self.outer_iterations,
            "steps": self.steps,
            "trajectories": self.trajectories,
            "particles": self.particles,
            "policy": self.learned,
            "standard_errors": errors
            and {**asdict(errors), "degrees_of_freedom": self.degrees_of_freedom},
            "mean_field": {k: v[:, 0] if v.shape[1] == 1 else v for k, v in flows.items()},
            "metrics": self.metrics,
            "exploitability_unbounded": self.metrics.exploitability == math.inf,
            "value_estimate": self.value_estimate,
            "exploitability_lower_bound": self.exploitability_lower_bound,
            "players": [{"players": n, **asdict(gain)} for n, gain in self.players.items()],
            "reference": {k: v and _reference(v) for k, v in known.items()}
            if any(known.values())
            else None,
            "config": {key: value for key, value in self.config.items() if key != "origin"},
        }
        return {key: _strict(value) for key, value in content.items()}


def _reference(solution: Solution) -> dict[str, Any]:
    gain = solution.gain
    constant = gain is not None and np.allclose(gain, gain[0], rtol=1e-12, atol=0)
    return {**asdict(solution), "gain": gain[0] if gain is not None and constant else gain}


def _strict(value: Any) -> Any:
    """Plain JSON values, with null for anything that is not finite."""
    if isinstance(value, Table | Metrics | Interval):
        value = asdict(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
