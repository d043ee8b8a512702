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
    """Join the populations' results, with the worst of their verdicts and exploitabilities."""
    if "" in parts:
        return parts[""]
    results = list(parts.values())
    worst = max(results, key=lambda part: (not part.converged, part.error_estimate or math.inf))
    evaluated = sum(part.evaluation_trajectories for part in results)
    exact = [part.metrics.exploitability for part in results]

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
        exploitability_lower_bound=largest([part.exploitability_lower_bound for part in results]),
        exploitability_estimate=largest([part.exploitability_estimate for part in results]),
        players={},
        time_step=None,
        total_trajectories=worst.total_trajectories - worst.evaluation_trajectories + evaluated,
        evaluation_trajectories=evaluated,
        skipped={
            f"{n}.{what}": why for n, part in parts.items() for what, why in part.skipped.items()
        },
        populations=parts,
    )


def curves_of(curves: dict[str, list[Any]], name: str) -> dict[str, list[Any]]:
    """Select a population's own curves, without its name, and those that all share."""
    if not name:
        return curves
    named = {t.partition("/")[2]: curve for t, curve in curves.items() if t.startswith(f"{name}/")}
    return named | {tag: curves[tag] for tag in _SHARED if tag in curves}
