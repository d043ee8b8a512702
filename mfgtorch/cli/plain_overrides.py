"""Tells which overrides of a saved sweep may be given to Hydra on the file's word alone.

The jobs of a continued sweep are composed from mfgtorch's configs and the user's own, so all that
the file adds are its overrides. A number cannot name a module or a path. A text can, so it passes
only where it is known to be neither. `runs.trust` holds a saved run to the same rule.
"""

import re

from mfgtorch.config import parse

_WORD = r"\w[\w.-]*"
_KEY = re.compile(r"\w+([./]\w+)*")
_SPECIAL_KEY = re.compile(r"\b_\w+_\b")  # such as `_target_`
_REFERENCE = re.compile(r"\$\{\w+(\.\w+)*\}")  # an interpolation that calls no resolver
_SWEEP_FUNCTION = re.compile(r"\b(range|interval|choice|int|float|sort|shuffle)\(|\btag\(\s*log,")
_NUMBER = re.compile(r"[-+]?(inf|(\d[\d_]*\.?\d*|\.\d+)(e[-+]?\d+)?)|true|false|null", re.I)
# Hydra's own settings that may be numbers. `sweeper.params` would hold further overrides.
_HYDRA_NUMBERS = re.compile(
    r"hydra\.(launcher\.(?!ray$)\w+|launcher\.ray\.(init|remote)\.num_[cg]pus"
    r"|sweeper\.(?!params$)\w+|sweeper\.sampler\.\w+)"
)
# Keys whose texts are known to be harmless, with the form of those texts.
_TEXTS = {
    r"(model|entropy|algorithm|policy|mean_field)\._target_": r"mfgtorch\.\w+",
    r"optimizer\.(estimator|step)\._target_": r"mfgtorch\.\w+",
    r"callbacks\.early_stopping\.(monitor|mode)": r"[\w/]+",
    r"logger\.csv\.(name|prefix)": _WORD,
    r"hydra/launcher": "basic|joblib|submitit_local|submitit_slurm|ray",
    r"hydra/sweeper": "basic|optuna",
    r"hydra/sweeper/sampler": r"\w+",
    r"hydra\.mode": "MULTIRUN",
    r"hydra\.launcher\.(partition|account|qos|constraint|gres|name|mem_per_[cg]pu)": r"\w[\w.:-]*",
    r"hydra\.sweeper\.(direction|study_name)": _WORD,
}


def is_plain(override: str, own_configs: bool) -> bool:
    """Tell whether `override` can only choose among known things, and set their numbers.

    With the user's `own_configs`, a node inside a game or a policy may be any function.
    """
    parsed, text = parse(override), override.partition("=")[2]
    key, values = parsed.key_or_group, _values(text)
    if parsed.package is not None or not _KEY.fullmatch(key) or not text.isprintable():
        return False
    for keys, form in _TEXTS.items():
        if re.fullmatch(keys, key) and all(re.fullmatch(form, value) for value in values):
            return True
    if _SPECIAL_KEY.search(override) and key != "start":
        return False
    if "$" in _REFERENCE.sub("", text):
        return False
    numbers = all(map(_NUMBER.fullmatch, values))
    root, *inner = re.split(r"[./]", key)
    if root == "hydra":
        return numbers and bool(values) and bool(_HYDRA_NUMBERS.fullmatch(key))
    if numbers or key == "start":  # a start is only read, and safely
        return True
    if not inner or "/" in key:  # it may choose a file of a config group, so it is no path
        return all(re.fullmatch(rf"{_WORD}|\*", v) or _REFERENCE.fullmatch(v) for v in values)
    if root in ("callbacks", "logger"):
        return False
    nested = len(inner) > 1 or "{" in _REFERENCE.sub("", text)
    return root == "optimizer" or not (own_configs and nested)


def _values(text: str) -> list[str]:
    """Split an override's value into the single numbers and words of its lists and sweeps."""
    return [value for value in re.split(r"[\s,()\[\]]+", _SWEEP_FUNCTION.sub(" ", text)) if value]
