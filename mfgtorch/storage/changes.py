"""Which settings may differ when a run is resumed."""

import math
from collections.abc import Mapping
from typing import Any

from mfgtorch.errors import SettingError

CHANGEABLE = (
    "outer_iterations",
    "tolerance",
    "max_transitions",
    "max_trajectories",
    "max_seconds",
    "evaluate",
    "progress",
    "threads",
    "device",
    "compile",
    "callbacks",
    "logger",
)
NOT_SAVED = "<not saved>"  # stands for a Python object
_ROUNDING = 1e-6  # a distribution normalises its probabilities again, perhaps from float32


def completed(config: Mapping[str, Any]) -> dict[str, Any]:
    """Add to a saved config the keys that its release did not have, at the values it used.

    Earlier releases also saved `safe_start`. That is dropped: no file can vouch for itself.
    """
    evaluate = {
        "reference": None,
        "time_step": False,
        "anarchy": None,
        "every": None,
        **config.get("evaluate", {}),
    }
    added: dict[str, Any] = {"goal": "nash", "solver": "learner", "continuous": False}
    added |= dict.fromkeys(("start", "callbacks", "logger", "max_trajectories", "max_seconds"))
    added["algorithm"] = None
    kept = {key: value for key, value in config.items() if key != "safe_start"}
    return {**kept, **{k: kept.get(k, v) for k, v in added.items()}, "evaluate": evaluate}


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn a nested config into dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def refusal(key: str, value: object, before: object) -> SettingError:
    """Build the error for an override that would change a run under way."""
    return SettingError(
        key,
        value,
        f"this run has {key}={'null' if before is None else before}, and resuming cannot change "
        f"it; start a new run, or change only {', '.join(CHANGEABLE)}",
    )


def check_same_problem(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Refuse, by name, the first setting that would make `wanted` another run than `saved`."""
    for key in ("entropy", "algorithm"):
        if (old := _kind(saved.get(key))) != (new := _kind(wanted.get(key))):
            raise refusal(key, new, old)
    before, after = flatten(saved), flatten(wanted)
    free = (*CHANGEABLE, "origin", *(["policy"] if saved.get("algorithm") else []))
    for key, value in after.items():
        old = before.get(key, value)
        unknown = NOT_SAVED in (old, value) and key != "start"
        rounding = _ROUNDING if key.startswith("prior.") else 0.0
        if key.split(".")[0] not in free and not (unknown or _same(old, value, rounding)):
            is_derived = key == "lambda_se" and isinstance(saved["entropy"], Mapping)
            raise refusal("entropy's mean temperature" if is_derived else key, value, old)


def _kind(part: Any) -> Any:
    return part.get("_target_") if isinstance(part, Mapping) else part


def _same(old: Any, new: Any, rounding: float) -> bool:
    """Compare two settings. `result.json` has null for a number that is not finite."""
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        return all(_same(*pair, rounding) for pair in zip(old, new, strict=True))
    if isinstance(new, float) and not math.isfinite(new):
        return old is None or str(old) == str(new)
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=rounding)
    return bool(old == new)
