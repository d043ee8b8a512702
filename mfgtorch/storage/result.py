"""The layout of `result.json`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfgtorch.storage.changes import completed
from mfgtorch.storage.files import read_json
from mfgtorch.storage.records import Record

FORMAT = 1
_TABLE = Record("gain", "variance", "offset")
_INTERVAL = Record("estimate", "low", "high")
_SOLUTION = Record("gain", "variance", "value", "offset", "mean", "error_estimate")
_TIME_STEP = Record("action", "deviation", "value", "error_estimate", "converged")
_EXTRAPOLATION = Record("steps", "weights", "order", "time_step_error", "solver_error")
_PRICES = Record("value", "error", "excess")
_METRICS = Record(
    "value", "exploitability", "relative_error", "gain_error", "variance_error", "action_error",
    "mean_flow_error", "density_error", "deviation_error",
)  # fmt: skip
_VERDICT = Record(
    "status", "converged", "error_estimate", "limited_by", "remedy", "stopped_by",
    "outer_iterations", "steps", "trajectories", "particles", "total_trajectories",
    "evaluation_trajectories", "solver", "stable",
)  # fmt: skip
_INTERVALS = Record("value_estimate", "exploitability_estimate", "exploitability_lower_bound")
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
    def timed_out(self) -> bool:
        """Whether `max_seconds` has cut the run short, so that a resumed one is to replace it."""
        return self.stopped_by == "max_seconds"

    @property
    def outer_iterations(self) -> int:
        return self.content["outer_iterations"]

    @property
    def value_estimate(self) -> dict[str, float] | None:
        """The simulated payoff of the policy that the checkpoint trains, if it is known."""
        if self.content.get("extrapolation"):
            return None
        interval = self.content.get("value_estimate")
        return interval if interval and None not in interval.values() else None

    @property
    def signs_pictures(self) -> bool:
        """Whether its release signed a run's pictures. That came with `max_seconds`."""
        return "max_seconds" in self.content.get("config", {})

    @property
    def config(self) -> dict[str, Any]:
        return completed(self.content["config"])

    def asks_the_same_as(self, config: dict[str, Any]) -> bool:
        """Tell whether `config` differs from its own in nothing that a result depends on."""
        ignored = dict.fromkeys(("origin", "progress", "max_seconds", "callbacks", "logger"))
        return self.config | ignored == _strict(config) | ignored

    @property
    def figures(self) -> dict[str, float]:
        """The run's single numbers. An estimate stands in for an unknown exploitability."""
        result = self.content
        numbers = {"gain": result["policy"]["gain"], **result["metrics"]}
        numbers |= {key: result.get(key) for key in _COUNTS}
        numbers["price_of_anarchy"] = (result.get("anarchy") or {}).get("price")
        if prices := result.get("prices"):
            for market, price in enumerate(prices["value"][0]):
                numbers[price_key(market, prices.get("names", ()))] = price
        for name, part in result.get("populations", {}).items():
            figures = SavedResult(part).figures
            numbers |= {f"{name}.{key}": figures[key] for key in figures if key not in _COUNTS}
        stand_in = result.get("exploitability_estimate") or result["exploitability_lower_bound"]
        if result["exploitability_unbounded"]:
            numbers["exploitability"] = math.inf
        elif numbers["exploitability"] is None and stand_in:
            unbounded = stand_in["estimate"] is None
            numbers["exploitability"] = math.inf if unbounded else stand_in["estimate"]
        return {name: value for name, value in numbers.items() if isinstance(value, int | float)}


def price_key(market: int, names: Sequence[str | None]) -> str:
    """Name a price among a run's other figures, given the `names` of all prices, if any."""
    return f"price_{names[market]}" if names and names[market] else f"price{market}"


def read_result(path: Path) -> SavedResult:
    """Read a `result.json` of any released format."""
    return SavedResult(read_json(path, FORMAT))


def result_document(result: Any) -> dict[str, Any]:
    """Return the contents of `result.json` for a `Result`."""
    config = {key: value for key, value in result.config.items() if key != "origin"}
    return {"format": FORMAT, **_answer(result), "config": _strict(config)}


def _answer(result: Any) -> dict[str, Any]:
    field, errors, both = result.mean_field, result.standard_errors, result.anarchy
    flows = {"mean": field.mean, "variance": field.variance}
    flows = {k: v[:, 0] if v.shape[1] == 1 else v for k, v in flows.items()}
    flows |= {"alive": field.alive} if field.alive[-1] < 1 else {}
    known = {"discrete": result.discrete, "continuous": result.continuous}
    content = {
        **_VERDICT.dump(result),
        "policy": _TABLE.dump(result.learned),
        "standard_errors": errors
        and {**_TABLE.dump(errors), "degrees_of_freedom": result.degrees_of_freedom},
        "mean_field": None if result.populations else flows,
        "metrics": _METRICS.dump(result.metrics),
        "exploitability_unbounded": result.metrics.exploitability == math.inf,
        **{key: each and _INTERVAL.dump(each) for key, each in _INTERVALS.dump(result).items()},
        "players": [{"players": n, **_INTERVAL.dump(gain)} for n, gain in result.players.items()],
        "time_step": result.time_step and _TIME_STEP.dump(result.time_step),
        "extrapolation": result.extrapolation and _EXTRAPOLATION.dump(result.extrapolation),
        "prices": result.prices and _prices(result),
        "skipped": result.skipped,
        "reference": {k: v and _reference(v) for k, v in known.items()}
        if any(known.values())
        else None,
        "populations": {name: _answer(part) for name, part in result.populations.items()},
        "anarchy": both
        and {
            "price": both.price,
            "converged": both.converged,
            "nash": _answer(both.nash),
            "planner": _answer(both.planner),
        },
    }
    return {key: _strict(value) for key, value in content.items()}


def _prices(result: Any) -> dict[str, Any]:
    names = result.policy.layout.names.prices
    return _PRICES.dump(result.prices) | ({"names": names} if names else {})


def _reference(solution: Any) -> dict[str, Any]:
    gain = solution.gain
    constant = (
        gain is not None and gain.ndim == 1 and (abs(gain - gain[0]) <= 1e-12 * abs(gain[0])).all()
    )
    return {**_SOLUTION.dump(solution), "gain": gain[0] if constant else gain}


def _strict(value: Any) -> Any:
    """Convert `value` to plain JSON, with null for anything that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
