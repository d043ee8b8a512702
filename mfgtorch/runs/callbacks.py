"""The user's own Lightning callbacks and loggers, checked before training."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning as pl
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import Logger

from mfgtorch.errors import SettingError, check_instance
from mfgtorch.runs.nodes import instantiate
from mfgtorch.storage.checkpoint import storable

_UNRESUMABLE = {
    "every_n_train_steps": "_every_n_train_steps",
    "train_time_interval": "_train_time_interval",
    "save_on_exception": "save_on_exception",
    "save_weights_only": "save_weights_only",
}


@dataclass(frozen=True)
class UserCallbacks:
    """What `solve(callbacks=, logger=)` and the config groups of those names give."""

    callbacks: tuple[pl.Callback, ...] = ()
    loggers: tuple[Logger, ...] = ()

    def __post_init__(self) -> None:
        for callback in self.callbacks:
            storable(callback.state_dict(), f"the state_dict of {type(callback).__name__}")
            for option, attribute in _UNRESUMABLE.items():
                if isinstance(callback, ModelCheckpoint) and (value := vars(callback)[attribute]):
                    remedy = "such a checkpoint could not be resumed; save by every_n_epochs"
                    raise SettingError(f"callbacks.ModelCheckpoint.{option}", value, remedy)

    @staticmethod
    def of(callbacks: Any, logger: Any) -> "UserCallbacks":
        """Accept one callback and one logger, or several, or none."""
        return UserCallbacks(
            _several("callbacks", callbacks, pl.Callback), _several("logger", logger, Logger)
        )

    @staticmethod
    def configured(config: Mapping[str, Any], folder: Path) -> "UserCallbacks":
        """Build them from a config's nodes. By default they write into the run's `folder`."""
        kinds: dict[str, type] = {"callbacks": pl.Callback, "logger": Logger}
        built: list[list[Any]] = [
            [instantiate(*entry, kind, save_dir=folder) for entry in _entries(config, key)]
            for key, kind in kinds.items()
        ]
        return UserCallbacks.of(*built)


def _several(key: str, supplied: Any, kind: type) -> tuple[Any, ...]:
    if supplied is None or supplied is False:
        return ()
    several = isinstance(supplied, Iterable) and not isinstance(supplied, str)
    items = tuple(supplied) if several else (supplied,)
    for item in items:
        check_instance(key, item, kind, f"a {kind.__name__} from lightning.pytorch")
    return items


def _entries(config: Mapping[str, Any], key: str) -> list[tuple[str, Any]]:
    """List one node, a list of nodes, or a mapping from names to nodes, with their keys."""
    supplied = config.get(key)
    if isinstance(supplied, list):
        supplied = dict(enumerate(supplied))
    if not isinstance(supplied, Mapping) or "_target_" in supplied:
        return [(key, supplied)] if supplied else []
    return [(f"{key}.{name}", node) for name, node in supplied.items() if node is not None]
