"""The layout of `result.json`."""

import math
from dataclasses import asdict, dataclass, is_dataclass
from pathlib import Path
from typing import Any

from mfgtorch.storage.changes import completed
from mfgtorch.storage.files import read_json

FORMAT = 1
_COUNTS = ("error_estimate", "trajectories", "total_trajectories")


@dataclass(frozen=True)
class SavedResult:
    """What the commands read back from the contents of a `result.json`."""

    content: dict[str, Any]

    @property
    def status(self) -> str:
        return str(self.content.get("status", "result.json has no status"))

    @property
    def converged(self) -> bool:
        return bool(self.content["converged"])

    @property
    def stopped_by(self) -> str | None:
        return self.content["stopped_by"]

    @property
    def config(self) -> dict[str, Any]:
        return completed(self.content["config"])

    @property
    def figures(self) -> dict[str, float]:
        """Its single numbers. An estimate stands in for an unknown exploitability."""
        result = self.content
        found = {"gain": result["policy"]["gain"], **result["metrics"]}
        found |= {key: result.get(key) for key in _COUNTS}
        found["price_of_anarchy"] = (result.get("anarchy") or {}).get("price")
        for name, own in result.get("populations", {}).items():
            figures = SavedResult(own).figures
            found |= {f"{name}.{key}": figures[key] for key in figures if key not in _COUNTS}
        stand_in = result.get("exploitability_estimate") or result["exploitability_lower_bound"]
        if result["exploitability_unbounded"]:
            found["exploitability"] = math.inf
        elif found["exploitability"] is None and stand_in:
            unbounded = stand_in["estimate"] is None
            found["exploitability"] = math.inf if unbounded else stand_in["estimate"]
        return {name: value for name, value in found.items() if isinstance(value, int | float)}


def read_result(path: Path) -> SavedResult:
    """A `result.json` of any released format."""
    return SavedResult(read_json(path, FORMAT))


def result_document(result: Any) -> dict[str, Any]:
    """The contents of `result.json` for a `Result`."""
    config = {key: value for key, value in result.config.items() if key != "origin"}
    return {"format": FORMAT, **_answer(result), "config": _strict(config)}


def _answer(result: Any) -> dict[str, Any]:
    field, errors, both = result.mean_field, result.standard_errors, result.anarchy
    flows = {"mean": field.mean, "variance": field.variance}
    flows = {k: v[:, 0] if v.shape[1] == 1 else v for k, v in flows.items()}
    flows |= {"alive": field.alive} if field.alive[-1] < 1 else {}
    known = {"discrete": result.discrete, "continuous": result.continuous}
    content = {
        "status": result.status,
        "converged": result.converged,
        "error_estimate": result.error_estimate,
        "limited_by": result.limited_by,
        "remedy": result.remedy,
        "stopped_by": result.stopped_by,
        "outer_iterations": result.outer_iterations,
        "steps": result.steps,
        "trajectories": result.trajectories,
        "particles": result.particles,
        "total_trajectories": result.total_trajectories,
        "evaluation_trajectories": result.evaluation_trajectories,
        "policy": result.learned,
        "standard_errors": errors
        and {**asdict(errors), "degrees_of_freedom": result.degrees_of_freedom},
        "mean_field": None if result.populations else flows,
        "metrics": result.metrics,
        "exploitability_unbounded": result.metrics.exploitability == math.inf,
        "value_estimate": result.value_estimate,
        "exploitability_estimate": result.exploitability_estimate,
        "exploitability_lower_bound": result.exploitability_lower_bound,
        "players": [{"players": n, **asdict(gain)} for n, gain in result.players.items()],
        "time_step": result.time_step,
        "skipped": result.skipped,
        "reference": {k: v and _reference(v) for k, v in known.items()}
        if any(known.values())
        else None,
        "populations": {name: _answer(own) for name, own in result.populations.items()},
        "anarchy": both
        and {
            "price": both.price,
            "converged": both.converged,
            "nash": _answer(both.nash),
            "planner": _answer(both.planner),
        },
    }
    return {key: _strict(value) for key, value in content.items()}


def _reference(solution: Any) -> dict[str, Any]:
    gain = solution.gain
    constant = (
        gain is not None and gain.ndim == 1 and (abs(gain - gain[0]) <= 1e-12 * abs(gain[0])).all()
    )
    return {**asdict(solution), "gain": gain[0] if constant else gain}


def _strict(value: Any) -> Any:
    """Plain JSON values, with null for anything that is not finite."""
    if is_dataclass(value) and not isinstance(value, type):
        value = asdict(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
