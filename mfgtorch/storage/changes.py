"""Which settings may differ when a run is resumed."""

from collections.abc import Mapping
from typing import Any

from mfgtorch.errors import SettingError

CHANGEABLE = (
    "outer_iterations",
    "tolerance",
    "max_transitions",
    "evaluate",
    "progress",
    "threads",
    "device",
    "compile",
)


def completed(config: Mapping[str, Any]) -> dict[str, Any]:
    """A saved config with the keys that its release did not have, at the values that it used."""
    evaluate = {"reference": None, "time_step": False, **config.get("evaluate", {})}
    return {**config, "solver": config.get("solver", "learner"), "evaluate": evaluate}


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """A nested config as dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def refusal(key: str, value: object, before: object) -> SettingError:
    """The error for an override that would change a run under way."""
    return SettingError(
        key,
        value,
        f"this run has {key}={'null' if before is None else before}, and resuming cannot change "
        f"it; start a new run, or change only {', '.join(CHANGEABLE)}",
    )


def check_same_problem(saved: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
    """Refuse, by name, the first setting that would make `wanted` another run than `saved`."""
    before, after = flatten(saved), flatten(wanted)
    for key, value in after.items():
        if key.split(".")[0] not in (*CHANGEABLE, "origin") and before.get(key, value) != value:
            raise refusal(key, value, before[key])
