"""A run as one row of a table of runs: its settings, and its verdict."""

import math
from collections.abc import Mapping
from typing import Any

from mfgtorch.reporting.result import Result
from mfgtorch.storage import SavedResult
from mfgtorch.storage.changes import flatten

VERDICT = "1_verdict"  # TensorBoard sorts its sections by name
_UNSHOWN = (
    "origin",
    "progress",
    "actions",
    "callbacks",
    "logger",
)  # TensorBoard reserves "actions"
_LONGEST = 60


def hyperparameters(config: Mapping[str, Any]) -> dict[str, str | float | bool]:
    """Every setting that has a value. A key has the same type in every run."""
    learner = "grid" if config.get("solver") == "grid" else "auto"
    found: dict[str, str | float | bool] = {
        "optimizer.estimator": learner,
        "optimizer.step": learner,
        "simulated_actions": config["actions"],
    }
    for key, value in flatten({k: v for k, v in config.items() if k not in _UNSHOWN}).items():
        if key.endswith(("._target_", "._module_")):
            found[key.rpartition(".")[0]] = str(value).rpartition(".")[2]
        elif isinstance(value, bool | str):
            found[key] = value
        elif isinstance(value, int | float) and math.isfinite(value):
            found[key] = float(value)
        elif value is not None:
            found[key] = str(value)[:_LONGEST]
    for group, name in config.get("origin", {}).get("choices", {}).items():
        if name and group in ("experiment", "optimizer"):
            found[group] = name
    return found | {"inner_steps": str(config["inner_steps"] or "auto")}


def final_scalars(result: Result) -> dict[str, float]:
    """The verdict, by its tags. An estimate stands in for an unknown exploitability."""
    figures = {"converged": float(result.converged), **SavedResult(result.to_json()).figures}
    names = ("converged", "error_estimate", "exploitability", "value")
    return {f"{VERDICT}/{n}": figures[n] for n in names if math.isfinite(figures.get(n, math.nan))}
