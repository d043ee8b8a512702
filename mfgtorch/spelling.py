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
    "entropy=ee": "mfg.EnhancedEntropy",
    "entropy=se": "mfg.ShannonEntropy",
    "solver=grid": "mfg.solve_on_grid",
    "solver=learner": "mfg.solve",
    "device=cpu": 'mfg.Settings(device="cpu")',
    "model.N": "the game's N",
}
_WORDS = {"true": "True", "false": "False", "null": "None"}
_PHRASES = re.compile(rf"(?<![\w.=])({'|'.join(map(re.escape, _CHOICES))})(?![\w=(])")
_LITERALS = re.compile(r"(?:(?<==)|(?<=give )|(?<=true or )|(?<=it to ))(true|false|null)\b")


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
    text = _PHRASES.sub(lambda match: _CHOICES[match[0]], text)
    return _LITERALS.sub(lambda match: _WORDS[match[0]], text)


def spelled(text: str) -> str:
    """Spell `text` for the interface in use."""
    return in_python(text) if from_python() else text
