"""A run's typed result."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfgtorch.arrays import Array, as_array
from mfgtorch.entropy import Regulariser
from mfgtorch.equilibrium import Prices
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.reference import Metrics, Solution
from mfgtorch.policies import ConstantGainPolicy, Policy, Schedule
from mfgtorch.population import MeanField
from mfgtorch.reporting import display
from mfgtorch.reporting.answer import Answer
from mfgtorch.reporting.supplement import Supplement
from mfgtorch.storage import result_document
from mfgtorch.storage.folder import HISTORY_COLUMNS

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True)
class Table:
    """A policy's numbers, or their standard errors. Axes of vector states appear only if needed.

    `gain` is a number for the paper's policy, one entry for each step for other linear policies,
    and None for a neural one. Under `auto` they are the best linear fit of the mean action and the
    mean variance, both over the crowd.
    """

    gain: float | Array | None
    variance: Array
    offset: Array | None

    @staticmethod
    def of(policy: Policy, schedule: Schedule) -> "Table":
        """Take the first row of `schedule`."""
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
class TimeStep:
    """How far the answer moves with twice the steps. All but `value` are relative."""

    action: float
    deviation: float | None
    value: float | None
    error_estimate: float | None  # the sum of the two runs' own
    converged: bool  # whether the finer run has


@dataclass(frozen=True)
class Extrapolation:
    """How an answer in continuous time was found. Its two errors add up to `error_estimate`."""

    steps: tuple[int, ...]  # N of each Euler game that was solved
    weights: tuple[float, ...]  # of their answers
    order: float | None  # of convergence, as measured; None if the time step makes no difference
    time_step_error: float
    solver_error: float


@dataclass(frozen=True)
class Goals:
    """The answers for both goals."""

    nash: "Result" = field(repr=False)
    planner: "Result" = field(repr=False)

    @property
    def price(self) -> float | None:
        """The equilibrium's cost over the planner's. None unless both are positive."""
        nash, planner = self.nash.metrics.value, self.planner.metrics.value
        return nash / planner if nash and planner and nash < 0 and planner < 0 else None

    @property
    def converged(self) -> bool:
        return self.nash.converged and self.planner.converged


@dataclass(frozen=True, repr=False)
class Result(Answer):
    """A run's answer, its verdict and its evaluations. docs/results.md defines each figure."""

    status: str  # "finished", "diverged" or "interrupted"
    converged: bool
    error_estimate: float | None
    stopped_by: str | None
    outer_iterations: int
    steps: int
    trajectories: int
    particles: int
    policy: Policy
    mean_field: MeanField
    learned: Table
    metrics: Metrics
    discrete: Solution | None
    continuous: Solution | None
    curves: dict[str, list[Any]]
    config: dict[str, Any]
    run_dir: Path | None
    entropy: Regulariser
    standard_errors: Table | None = None
    degrees_of_freedom: float | None = None
    value_estimate: Interval | None = None
    exploitability_lower_bound: Interval | None = None
    players: dict[int, Interval] = field(default_factory=dict)
    exploitability_estimate: Interval | None = None
    limited_by: str | None = None
    remedy: str | None = None
    time_step: TimeStep | None = None
    total_trajectories: int = 0
    evaluation_trajectories: int = 0
    skipped: dict[str, str] = field(default_factory=dict)
    populations: dict[str, "Result"] = field(default_factory=dict)
    anarchy: Goals | None = None
    solver: str = ""  # "grid", "fitted_value", "fitted_q", "policy_gradient" or "algorithm"
    supplements: Mapping[str, Supplement] = field(default_factory=dict)
    extrapolation: Extrapolation | None = None
    finest_flow: MeanField | None = None
    prices: Prices | None = None  # if the game has a `price_space`
    seconds: tuple[float, ...] = ()  # of training, until the end of each outer iteration
    state: dict[str, Any] | None = None  # an algorithm's last
    stable: bool | None = None  # whether damped best responses lead back to it; None if unknown

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    @property
    def price_of_anarchy(self) -> float | None:
        """The equilibrium's cost over the planner's, if both goals were solved for."""
        return self.anarchy.price if self.anarchy else None

    @property
    def gain(self) -> float | Array | None:
        """The learned gain."""
        return self.learned.gain

    @property
    def variance(self) -> Array:
        """The learned exploration schedule."""
        return self.learned.variance

    @property
    def history(self) -> "pandas.DataFrame":
        """A row for each outer iteration, with its cost so far and its figures."""
        import pandas  # it is slow to import

        return pandas.DataFrame(history_of(self)).set_index("iteration")

    def to_json(self) -> dict[str, Any]:
        """Return the contents of `result.json`. It has no time, so equal runs give equal files."""
        return result_document(self)


def results_of(result: Result) -> dict[str, Result]:
    """Return each population's result. A lone one has the empty name."""
    return result.populations or {"": result}


def history_of(result: Result) -> dict[str, list[float]]:
    """Return the columns of `Result.history`."""
    count = result.outer_iterations
    curves = {"seconds": list(result.seconds)}
    for tag, curve in result.curves.items():
        if tag.startswith("outer/") and not all(map(math.isnan, curve)):
            curves[tag.removeprefix("outer/")] = curve
    columns: dict[str, list[float]] = {"iteration": list(range(1, count + 1))}
    for name in (*HISTORY_COLUMNS[1:], *curves):
        columns[name] = (curves.get(name, []) + [math.nan] * count)[:count]
    return columns
