"""The short table that the command line prints after a run."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from mfgtorch.arrays import spaced_steps
from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.reference import named_solutions
from mfgtorch.policies import StepwisePolicy, euler_policy
from mfgtorch.reporting.display import extrapolated, price_lines, verdict
from mfgtorch.reporting.result import Result, results_of

_ROWS = 5  # steps of one schedule in the table


def _first(values: Any, step: int) -> float | None:
    """Return the first coordinate at `step` of a schedule, or the constant."""
    if values is None:
        return None
    return float(values if np.ndim(values) == 0 else np.ravel(values[step])[0])


def _cell(value: float | None, digits: int = 6) -> str:
    return "" if value is None else f"{value:.{digits}g}"


def _interval(interval: Interval) -> str:
    return f"{interval.estimate:.3g} (95% interval {interval.low:.3g} to {interval.high:.3g})"


def show(result: Result) -> None:
    """Print the learned and the reference values, the verdict and the run's folder."""
    console = Console(highlight=False, markup=False, emoji=False)
    for name, part in results_of(result).items():
        console.print(_table(part, name))
        lines = [*_errors(part), *_left(part), *_gains(part), *_time_step(part)]
        console.print("\n".join(lines), soft_wrap=True, end="\n" * (bool(lines) + bool(name)))
    lines = [*_anarchy(result), *(f"skipped {n}: {reason}" for n, reason in result.skipped.items())]
    if result.extrapolation:
        lines.insert(
            0, f"continuous time: {extrapolated(result.extrapolation, result.policy.layout)}"
        )
    prices = price_lines(result.prices, result.policy.layout.names)
    lines += [f"{name}: {text}" for name, text in prices.items()]
    console.print(
        "\n".join([*lines, verdict(result), f"run folder: {result.run_dir}"]), soft_wrap=True
    )


def _table(result: Result, title: str) -> Table:
    known = named_solutions(result.discrete, result.continuous)
    heading = "grid" if result.solver == "grid" else "learned"
    table = Table(title, heading, "std. error", *known, box=box.SIMPLE_HEAD, show_edge=False)
    steps = spaced_steps(len(result.variance) - 1, _ROWS)
    for name in ("gain", "variance") if result.has_exploration else ("gain",):
        values = getattr(result.learned, name)
        for step in [] if values is None else steps if np.ndim(values) else [0]:
            table.add_row(
                f"{name}[{step}]" if np.ndim(values) else name,
                _cell(_first(values, step)),
                _cell(_first(getattr(result.standard_errors, name, None), step), 2),
                *(_cell(_first(getattr(solution, name), step)) for solution in known.values()),
            )
    metrics = result.metrics
    table.add_row("value", _cell(metrics.value), "", *(_cell(s.value) for s in known.values()))
    return table


def _left(result: Result) -> Iterator[str]:
    if (alive := float(result.mean_field.alive[-1])) < 1:
        yield f"still in the game at the end: {alive:.2%}"


def _anarchy(result: Result) -> Iterator[str]:
    if both := result.anarchy:
        for name, part in (("the equilibrium", both.nash), ("the planner", both.planner)):
            doubt = "" if part.converged else f" (NOT converged: {part.remedy})"
            yield f"value for {name}: {_cell(part.metrics.value)}{doubt}"
        price = (
            "none, since it needs two positive costs" if both.price is None else f"{both.price:.5g}"
        )
        yield f"price of anarchy: {price}"


def _errors(result: Result) -> Iterator[str]:
    if isinstance(euler_policy(result.policy), StepwisePolicy):
        means = ", and the variances its means" if result.has_exploration else ""
        yield f"the gains are the policy's best linear fit{means}"
    elif "grid" in named_solutions(result.discrete, result.continuous):
        yield "the grid's gains are its policy's best linear fit, and its variances are means"
    metrics = result.metrics
    action = "action" if metrics.gain_error is None else ""
    names = ("gain", "variance", action, "deviation", "density")
    errors = {name: getattr(metrics, f"{name}_error", None) for name in names}
    listed = ", ".join(f"{name} {error:.2%}" for name, error in errors.items() if error is not None)
    if listed:
        name, solution = next(iter(named_solutions(result.discrete, result.continuous).items()))
        error = solution.error_estimate
        note = "" if error is None else f" (itself within {error:.2%})"
        yield f"error against the {name} equilibrium{note}: {listed}"


def _gains(result: Result) -> Iterator[str]:
    """Yield the exploitability. Estimates are shown if it is unknown, or if they were asked for."""
    exact = result.metrics.exploitability
    if exact is not None:
        yield f"exploitability: {'unbounded' if exact == math.inf else f'{exact:.3g}'}"
    if exact is None or result.config["evaluate"]["exploitability"]:
        if estimate := result.exploitability_estimate:
            span = (
                f"{estimate.estimate:.3g} (likely from {estimate.low:.3g} to {estimate.high:.3g})"
            )
            span = "unbounded" if estimate.estimate == math.inf else span
            yield f"exploitability, estimated: {span}"
        if result.exploitability_lower_bound:
            yield f"exploitability, lower bound: {_interval(result.exploitability_lower_bound)}"
    for count, gain in result.players.items():
        yield f"gain from deviating among {count}: {_interval(gain)}"


def _time_step(result: Result) -> Iterator[str]:
    if moved := result.time_step:
        parts = [f"the mean action moves by {moved.action:.2%}"]
        if moved.deviation is not None:
            parts.append(f"its deviation by {moved.deviation:.2%}")
        if moved.value is not None:
            parts.append(f"the value by {moved.value:+.3g}")
        error = moved.error_estimate
        note = "" if error is None else f"; the runs' own errors add up to {error:.2%}"
        doubt = "" if moved.converged else "; that run has NOT converged"
        yield f"with twice the steps: {', '.join(parts)}{note}{doubt}"
