"""A regulariser as keys of a config, and back.

`entropy` is the name of a built-in one, or the node of a user's. The latter's `lambda_se` and
`lambda_ce` only record its mean temperature and the weight of its cross-entropy.
"""

from collections.abc import Mapping
from typing import Any

from torch.distributions import Distribution

from mfgtorch.entropy import (
    EnhancedEntropy,
    NoEntropy,
    Regulariser,
    RelativeEntropy,
    ShannonEntropy,
    TsallisEntropy,
    is_from_paper,
    mean_temperature,
)
from mfgtorch.errors import SettingError, check_choice
from mfgtorch.games import Problem, delta_of, steps_of
from mfgtorch.runs.nodes import coerce, instantiate, node_of, plain
from mfgtorch.runs.trust import Trust

ENTROPY_KEYS = ("entropy", "lambda_se", "lambda_ce", "prior", "q")
_NAMES = ("se", "ee", "none", "kl", "tsallis")


def entropy_keys(entropy: Regulariser, game: Problem) -> dict[str, Any]:
    """Return the keys from which `entropy_of` builds `entropy`."""
    weights = {
        "lambda_se": mean_temperature(entropy, steps_of(game), delta_of(game)),
        "lambda_ce": float(entropy.cross_entropy),
    }
    if type(entropy) is RelativeEntropy:
        return {"entropy": "kl", **weights, "prior": plain(entropy.prior)}
    if type(entropy) is TsallisEntropy:
        return {"entropy": "tsallis", **weights, "q": float(entropy.q)}
    if not is_from_paper(entropy):
        return {"entropy": node_of(entropy), **weights}
    if entropy.cross_entropy or isinstance(entropy, EnhancedEntropy):
        return {"entropy": "ee", **weights}
    return {"entropy": "none" if isinstance(entropy, NoEntropy) else "se", **weights}


def saved_entropy(config: Mapping[str, Any], trust: Trust) -> Regulariser:
    """Build the regulariser of a saved run, if all that it names is trusted."""
    trust.check({key: config.get(key) for key in ENTROPY_KEYS})
    return entropy_of(config)


def entropy_of(config: Mapping[str, Any]) -> Regulariser:
    """Build the regulariser that `config` describes."""
    name = config["entropy"]
    overrides = config.get("origin", {}).get("overrides", [])
    typed = dict(word.lstrip("+").partition("=")[::2] for word in overrides)
    for key, owner in (("prior", "kl"), ("q", "tsallis")):
        if key in config and name != owner:
            raise SettingError(
                key, typed.get(key, "<set>"), f"it is for entropy={owner}; remove it"
            )
    if isinstance(name, Mapping):
        for key in sorted(typed.keys() & {"lambda_se", "lambda_ce"}):
            raise SettingError(key, typed[key], "this regulariser has its own keys, under entropy")
        return instantiate("entropy", name, Regulariser)

    check_choice("entropy", name, _NAMES)
    temperature, cross = (coerce(key, config.get(key), float) for key in ("lambda_se", "lambda_ce"))
    if name == "ee":
        return EnhancedEntropy(temperature, cross)
    if cross:
        remedy = f"entropy={name} has no cross-entropy; use entropy=ee"
        raise SettingError("lambda_ce", cross, remedy)
    if name == "kl":
        return RelativeEntropy(temperature, coerce("prior", config.get("prior"), Distribution))
    if name == "tsallis":
        return TsallisEntropy(temperature, coerce("q", config.get("q"), float))
    if typed.get("entropy") == "none" and "lambda_se" not in typed:
        return NoEntropy()  # the temperature is a preset's
    if name == "none" and temperature:
        remedy = "entropy=none has no temperature; use entropy=se"
        raise SettingError("lambda_se", temperature, remedy)
    return ShannonEntropy(temperature) if name == "se" else NoEntropy()
