"""One result from those of several populations."""

import math
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from mfgtorch.evaluation.deviation import Interval
from mfgtorch.evaluation.reference import Metrics
from mfgtorch.policies import Policy
from mfgtorch.reporting.result import Result, Table

_SHARED = ("outer/error_estimate", "outer/trajectories", "outer/residual", "outer/level")


def united(parts: dict[str, Result], policy: Policy) -> Result:
    """The result of all populations: the worst of their verdicts and exploitabilities."""
    if "" in parts:
        return parts[""]
    results = list(parts.values())
    worst = max(results, key=lambda own: (not own.converged, own.error_estimate or math.inf))
    evaluated = sum(own.evaluation_trajectories for own in results)
    exact = [own.metrics.exploitability for own in results]

    def largest(intervals: list[Interval | None]) -> Interval | None:
        known = [astuple(each) for each in intervals if each]
        return Interval(*map(max, zip(*known, strict=True))) if len(known) == len(parts) else None

    return replace(
        worst,
        policy=policy,
        mean_field=results[0].mean_field,
        learned=Table(None, np.zeros(0), None),
        metrics=Metrics(exploitability=None if None in exact else max(e or 0.0 for e in exact)),
        discrete=None,
        continuous=None,
        curves={tag: worst.curves[tag] for tag in _SHARED if tag in worst.curves},
        standard_errors=None,
        degrees_of_freedom=None,
        value_estimate=None,
        exploitability_lower_bound=largest([own.exploitability_lower_bound for own in results]),
        exploitability_estimate=largest([own.exploitability_estimate for own in results]),
        players={},
        time_step=None,
        total_trajectories=worst.total_trajectories - worst.evaluation_trajectories + evaluated,
        evaluation_trajectories=evaluated,
        skipped={
            f"{n}.{what}": why for n, own in parts.items() for what, why in own.skipped.items()
        },
        populations=parts,
    )


def curves_of(curves: dict[str, list[Any]], name: str) -> dict[str, list[Any]]:
    """A population's own, without its name, and those that all share."""
    if not name:
        return curves
    own = {t.partition("/")[2]: curve for t, curve in curves.items() if t.startswith(f"{name}/")}
    return own | {tag: curves[tag] for tag in _SHARED if tag in curves}
