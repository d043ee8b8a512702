"""Messages are written in the command line's spelling. This gives them in Python's."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ON_COMMAND_LINE = ContextVar("on_command_line", default=False)
_CHOICES = {
    "policy=auto": "policy=mfg.AutoPolicy()",
    "policy=constant_gain": "policy=mfg.ConstantGainPolicy()",
    "policy=linear": "policy=mfg.LinearPolicy()",
    "policy=smooth": "policy=mfg.SmoothPolicy()",
    "policy=neural": "policy=mfg.NeuralPolicy()",
    "optimizer=zeroth_order": "optimizer=mfg.Optimizer()",
    "optimizer=pathwise": "optimizer=mfg.Optimizer.pathwise()",
    "optimizer=black_box": "optimizer=mfg.Optimizer.black_box()",
    "optimizer/step=newton": "mfg.Optimizer(step=mfg.NewtonStep())",
    "optimizer/step=natural": "mfg.Optimizer(step=mfg.NaturalStep())",
    "optimizer/step=adam": "mfg.Optimizer(step=mfg.AdamStep())",
    "optimizer/step=sgd": "mfg.Optimizer(step=mfg.GradientStep())",
    "mean_field=damped": "mean_field=mfg.Damped()",
    "mean_field=self_consistent": "mean_field=mfg.SelfConsistent()",
    "algorithm=auto": "algorithm=None",
    "entropy=ee": "mfg.EnhancedEntropy",
    "entropy=kl": "mfg.RelativeEntropy",
    "entropy=tsallis": "mfg.TsallisEntropy",
    "entropy=none": "mfg.NoEntropy",
    "entropy=se": "mfg.ShannonEntropy",
    "solver=grid": 'solver="grid"',
    "solver=learner": 'solver="learner"',
    "solver=auto": 'solver="auto"',
    "device=cpu": 'device="cpu"',
    "model.N": "the game's N",
}
_WORDS = {"true": "True", "false": "False", "null": "None"}
_PHRASES = "|".join(map(re.escape, _CHOICES))
_LITERALS = r"(?:(?<==)|(?<=give )|(?<=true or )|(?<=it to ))(?:true|false|null)"
_QUOTED = r"\b\w*(?:Error|Exception): .*?(?:, line \d+\)|$)"  # what `summary` has copied
# A setting is a word of its own. Within a path or a longer value it is the user's text.
_SETTINGS = re.compile(rf"{_QUOTED}|(?:(?<![^\s(])(?:{_PHRASES})|{_LITERALS})(?=[,;:.)]?(?:\s|$))")


@contextmanager
def on_command_line() -> Iterator[None]:
    """Keep the command line's spelling in errors that are raised inside the block."""
    token = _ON_COMMAND_LINE.set(True)
    try:
        yield
    finally:
        _ON_COMMAND_LINE.reset(token)


def from_python() -> bool:
    """Tell whether the user is calling the Python interface."""
    return not _ON_COMMAND_LINE.get()


def in_python(text: str) -> str:
    """Rewrite each setting in `text` as a Python call gives it."""
    return _SETTINGS.sub(lambda match: (_CHOICES | _WORDS).get(match[0], match[0]), text)


def setting_in_python(key: str, value: str) -> str:
    """Write a refused setting as a Python call gives it. Any other value stays as it was typed."""
    return _CHOICES.get(f"{key}={value}", f"{key}={_WORDS.get(value, value)}")


def spelled(text: str) -> str:
    """Spell `text` for the interface in use."""
    return in_python(text) if from_python() else text
