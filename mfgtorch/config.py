"""The Hydra configs in `conf/`: where they are, how to compose them, and what went wrong."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig, OmegaConf

from mfgtorch.errors import MfgError, SettingError, suggestion
from mfgtorch.storage.changes import flatten

_PACKAGE = Path(__file__).resolve().parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
GROUPS = (
    "model",
    "entropy",
    "prior",
    "algorithm",
    "policy",
    "optimizer",
    "optimizer/step",
    "mean_field",
    "callbacks",
    "logger",
    "experiment",
    "launcher",
    "search",
)
# They steer the command, and are no part of a run.
COMMAND_KEYS = ("resume", "safe_start", "objective")


def options(group: str, folders: Iterable[Path] = ()) -> list[str]:
    """List the choices of a config group, those in the user's `folders` included."""
    return sorted(
        {path.stem for root in (CONF, *folders) for path in (root / group).glob("*.yaml")}
    )


def plain(config: DictConfig) -> dict[str, Any]:
    """Convert a composed config to plain values, with interpolations resolved."""
    content: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return dict(content)


def compose(overrides: Sequence[str] = (), folders: Iterable[Path] = ()) -> dict[str, Any]:
    """Return the config that `python train.py <overrides>` would run."""
    paths = ",".join(quote(f"file://{folder}") for folder in folders)
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        config = plain(hydra.compose("config", [*overrides, f"hydra.searchpath=[{paths}]"]))
    return {key: value for key, value in config.items() if key not in COMMAND_KEYS}


def quote(text: str | os.PathLike[str]) -> str:
    """Write any text as one value in Hydra's override grammar."""
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), os.fspath(text))
    return f"'{escaped}'"


def parse(override: str) -> Override:
    """Parse one override, or say how to write it."""
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException:
        raise MfgError(
            f"cannot read the override {override!r}: write key=value with no spaces around the "
            "sign, and put quotes inside the value if it has unusual characters"
        ) from None


def explain(error: Exception, overrides: Sequence[str], folders: Sequence[Path]) -> MfgError:
    """Turn an error of Hydra, OmegaConf or YAML into one short message."""
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group in ("hydra/launcher", "hydra/sweeper"):
            extra = name.split("_")[0]
            return MfgError(
                f"the {name} plugin is not installed; run pip install '.[{extra}]' in a checkout"
            )
        stem = re.sub(r"(\.ya?ml)+$", "", name)
        for path in (folder / group / f"{stem}.yml" for folder in folders):
            if path.is_file():
                remedy = f"Hydra reads only .yaml files; rename {path} to {stem}.yaml"
                return SettingError(group or "--config-name", name, remedy)
        if group in GROUPS:
            return SettingError(
                group, name, f"no such choice; {suggestion(name, options(group, folders))}"
            )
    if misplaced := re.search(r"In '([^']+)': Could not override '[^']+@", text):
        return MfgError(
            f"{misplaced[1]}.yaml overrides a group; start it with `# @package _global_`"
        )
    unknown = re.search(r"Could not override '([^'@]+)", text)
    typed = {item.partition("=")[0]: item.partition("=")[2] for item in overrides}
    if unknown and unknown[1] in typed:
        key = unknown[1]
        choices = [f"{g}={typed[g].split(',')[0]}" for g in GROUPS if g in typed]
        try:
            known = [*flatten(compose(choices, folders)), *GROUPS, *COMMAND_KEYS]
        except HydraException:
            known = list(GROUPS)
        parent = key.rpartition(".")[0]
        siblings = [
            name for name in known if name.startswith(f"{parent}.") and "_target_" not in name
        ]
        own = [name for name in known if name.startswith("entropy.") and "_target_" not in name]
        if key in ("lambda_se", "lambda_ce") and own:
            return SettingError(key, typed[key], f"this regulariser has {', '.join(own)} instead")
        if parent == "prior" and not siblings:
            return SettingError(key, typed[key], "it is for entropy=kl; add that")
        same_leaf = [name for name in known if name.endswith(f".{key}")]
        if key == "q" and not same_leaf:
            return SettingError(key, typed[key], "it is for entropy=tsallis; add that")
        if same_leaf:
            return SettingError(key, typed[key], f"unknown key; did you mean {same_leaf[0]}?")
        nearby = siblings or {name.split(".")[0] for name in known}
        return SettingError(key, typed[key], f"unknown key; {suggestion(key, nearby)}")
    if "Ambiguous value" in text:
        value = text.splitlines()[0].split("'")[1]
        return MfgError(f"{value}: a comma makes a sweep; add -m, or write a decimal point")
    return MfgError(" ".join(line.strip() for line in text.split("\n\n")[0].splitlines()))
