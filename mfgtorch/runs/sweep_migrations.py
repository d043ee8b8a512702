"""Spells out, in a job's config, the defaults under which an older sweep began.

A sweep saves only its command, and its jobs are composed anew whenever it is continued.

| sweep.json's format | The default that has changed since |
|---|---|
| up to 3 | the solver was a learner |
| 1 | policy gradient learned every game |
| up to 2 | it learned a black box |
| up to 4 | it learned a network, with the pathwise optimizer |
| up to 5 | a `mean_field` rule ruled the grid out |
"""

from collections.abc import Mapping
from typing import Any

from mfgtorch.equilibrium import SelfConsistent
from mfgtorch.games import BlackBox, Game, Populations
from mfgtorch.policies import NetworkPolicy, NeuralPolicy
from mfgtorch.runs.description import AUTO_TARGET, chosen_keys, is_for_games
from mfgtorch.runs.nodes import resolve, target_of

# Any key that is set asks for policy gradient. Every default optimizer has this value.
_DEFAULT_OPTIMIZER = {"restart": False}


def migrated(config: Mapping[str, Any], sweep_format: int) -> dict[str, Any]:
    """Return the `config` of a job of a sweep that began in `sweep_format`."""
    config = dict(config)
    if sweep_format in (4, 5) and _may_weigh_on_grid(config):
        config["optimizer"] = None  # as in a saved run, the policy is then a choice
    if sweep_format > 4 or config.get("solver") == "grid":
        return config
    if sweep_format <= 3 and config.get("solver") == "auto":
        config["solver"] = "learner"
    if "policy=auto" in config.get("origin", {}).get("overrides", []):
        return config  # that was a choice, and no default
    black_box = _is_kind(config.get("model"), BlackBox)
    if sweep_format == 1 or (sweep_format == 2 and black_box) or _is_network(config.get("policy")):
        keys = chosen_keys(config.get("optimizer"))
        if keys == {} or (black_box and is_for_games(keys, config)):
            config["optimizer"] = dict(_DEFAULT_OPTIMIZER)
    return config


def _may_weigh_on_grid(config: Mapping[str, Any]) -> bool:
    """Tell whether the job has a `mean_field` rule, and nothing else that asks for a learner."""
    rule = config["mean_field"].get("_target_") != target_of(SelfConsistent)
    policy, optimizer = (chosen_keys(config[key]) for key in ("policy", "optimizer"))
    unset = policy == {"_target_": AUTO_TARGET} and not (config["compile"] or config["scenarios"])
    usual = optimizer == {} or is_for_games(optimizer, config)
    is_open = rule and unset and usual and config["solver"] == "auto"
    return is_open and _is_kind(config["model"], Game | Populations)


def _is_kind(node: Any, kind: Any) -> bool:
    if not (isinstance(node, Mapping) and "_target_" in node):
        return False
    cls = resolve("model", node["_target_"])
    return isinstance(cls, type) and issubclass(cls, kind)


def _is_network(node: Any) -> bool:
    networks = (target_of(NeuralPolicy), target_of(NetworkPolicy))
    return isinstance(node, Mapping) and node.get("_target_") in networks
