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
class Habits:
    """What `solve(callbacks=, logger=)` and the config groups of those names give."""

    callbacks: tuple[pl.Callback, ...] = ()
    loggers: tuple[Logger, ...] = ()

    def __post_init__(self) -> None:
        for callback in self.callbacks:
            storable(callback.state_dict(), f"the state_dict of {type(callback).__name__}")
            for option, attribute in _UNRESUMABLE.items():
                if isinstance(callback, ModelCheckpoint) and (
                    value := getattr(callback, attribute)
                ):
                    remedy = "such a checkpoint could not be resumed; save by every_n_epochs"
                    raise SettingError(f"callbacks.ModelCheckpoint.{option}", value, remedy)

    @staticmethod
    def of(callbacks: Any, logger: Any) -> "Habits":
        """From one of each, or several, or none."""
        return Habits(
            _several("callbacks", callbacks, pl.Callback), _several("logger", logger, Logger)
        )

    @staticmethod
    def configured(config: Mapping[str, Any], folder: Path) -> "Habits":
        """From nodes. Those that name no folder of their own write into the run's."""
        kinds: dict[str, type] = {"callbacks": pl.Callback, "logger": Logger}
        built: list[list[Any]] = [
            [instantiate(*entry, kind, save_dir=folder) for entry in _entries(config, key)]
            for key, kind in kinds.items()
        ]
        return Habits.of(*built)


def _several(key: str, given: Any, kind: type) -> tuple[Any, ...]:
    if given is None or given is False:
        return ()
    items = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    for item in items:
        check_instance(key, item, kind, f"a {kind.__name__} from lightning.pytorch")
    return items


def _entries(config: Mapping[str, Any], key: str) -> list[tuple[str, Any]]:
    """One node, a list of them, or a mapping from names to them."""
    given = config.get(key)
    if isinstance(given, list):
        given = dict(enumerate(given))
    if not isinstance(given, Mapping) or "_target_" in given:
        return [(key, given)] if given else []
    return [(f"{key}.{name}", node) for name, node in given.items() if node is not None]
