"""A run as one row of a table of runs: its settings, and its verdict."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

from mfgtorch.equilibrium import Damped, Settings
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games.gallery.anarchy import Anarchy
from mfgtorch.games.gallery.cournot import Cournot
from mfgtorch.games.gallery.crowd_aversion import CrowdAversion
from mfgtorch.games.gallery.evacuation import Evacuation
from mfgtorch.games.gallery.flocking import Flocking
from mfgtorch.games.gallery.kuramoto import Kuramoto
from mfgtorch.games.gallery.lq import LinearQuadratic
from mfgtorch.games.gallery.portfolio import Portfolio
from mfgtorch.games.gallery.price_impact import PriceImpact
from mfgtorch.games.gallery.systemic_risk import SystemicRisk
from mfgtorch.policies import ConstantGainPolicy, NeuralPolicy, SmoothPolicy
from mfgtorch.reporting.result import Result
from mfgtorch.solvers.policy_gradient.estimators import SphereEstimator
from mfgtorch.solvers.policy_gradient.optimizer import Optimizer
from mfgtorch.solvers.policy_gradient.steps import GradientStep
from mfgtorch.storage import SavedResult
from mfgtorch.storage.changes import flatten

# TensorBoard sorts its sections by name.
VERDICT = {n: f"1_verdict/{n}" for n in ("converged", "error_estimate", "exploitability")}
# TensorBoard reserves the name "actions".
_UNSHOWN = ("origin", "progress", "actions", "callbacks", "logger")
_LONGEST = 60
_OPEN = 5  # the columns that TensorBoard shows until more are ticked
_USUAL = ("lambda_se", "lambda_ce", "policy", "seed")
_BUILT_IN: dict[str, tuple[type, ...]] = {
    "": (Settings,),
    "evaluate.": (Evaluation,),
    "model.": (
        LinearQuadratic,
        SystemicRisk,
        PriceImpact,
        Flocking,
        CrowdAversion,
        Anarchy,
        Cournot,
        Evacuation,
        Kuramoto,
        Portfolio,
    ),
    "policy.": (ConstantGainPolicy, SmoothPolicy, NeuralPolicy),
    "optimizer.": (Optimizer,),
    "optimizer.estimator.": (SphereEstimator,),
    "optimizer.step.": (GradientStep,),
    "mean_field.": (Damped,),
}


def hyperparameters(config: Mapping[str, Any]) -> dict[str, str | float | bool]:
    """Return every setting that has a value. A key has the same type in every run."""
    default = "grid" if config.get("solver") == "grid" else "auto"
    values: dict[str, str | float | bool] = {
        "optimizer.estimator": default,
        "optimizer.step": default,
        "simulated_actions": config["actions"],
    }
    for key, value in flatten({k: v for k, v in config.items() if k not in _UNSHOWN}).items():
        if key.endswith(("._target_", "._module_")):
            values[key.rpartition(".")[0]] = str(value).rpartition(".")[2]
        elif isinstance(value, bool | str):
            values[key] = value
        elif isinstance(value, int | float) and math.isfinite(value):
            values[key] = float(value)
        elif value is not None:
            values[key] = str(value)[:_LONGEST]
    for group, name in config.get("origin", {}).get("choices", {}).items():
        if name and group in ("experiment", "optimizer"):
            values[group] = name
    return values | {"inner_steps": str(config["inner_steps"] or "auto")}


def columns(config: Mapping[str, Any]) -> dict[str, bool]:
    """Map each key that a run beside this one may have to whether it is among the most telling.

    TensorBoard takes the columns of all runs from one of them.
    """
    origin, present = config.get("origin", {}), hyperparameters(config)
    words = [*origin.get("swept", []), *origin.get("overrides", [])]
    typed = [word.lstrip("+").partition("=")[0].replace("/", ".") for word in words]
    known = [
        f"{group}{name}"
        for group, kinds in _BUILT_IN.items()
        for kind in kinds
        for name in list(inspect.signature(kind.__init__).parameters)[1:]  # type: ignore[misc]
    ]
    first = ["model", *(key for key in typed if key in present), *_USUAL]
    keys = [*first, *present, *origin.get("columns", []), *known]
    keys += ["optimizer", "experiment", "start"]
    shown = [key for key in dict.fromkeys(keys) if key not in _UNSHOWN]
    return {key: place < _OPEN for place, key in enumerate(shown)}


def final_scalars(result: Result) -> dict[str, float]:
    """Return the verdict, by its tags. An estimate stands in for an unknown exploitability."""
    figures = {"converged": float(result.converged), **SavedResult(result.to_json()).figures}
    names = [*VERDICT, "price_of_anarchy", *(f"{n}.exploitability" for n in result.populations)]
    known = [name for name in names if math.isfinite(figures.get(name, math.nan))]
    return {f"1_verdict/{name}": figures[name] for name in known}
