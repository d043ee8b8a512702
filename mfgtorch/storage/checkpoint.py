"""The layout of a checkpoint. It is atomic, versioned, and read as plain data.

Reading one runs no code. Building what its config names can: see `runs.trust`.
"""

import io
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.errors import RunError
from mfgtorch.storage.changes import completed
from mfgtorch.storage.files import check_format, write_atomically
from mfgtorch.storage.folder import RunFolder
from mfgtorch.storage.migrations import MIGRATIONS
from mfgtorch.storage.records import Record, State
from mfgtorch.storage.solver_states import VERSIONS

FORMAT = 14
_ZIP = b"PK\x03\x04"
_FINGERPRINT = Record("sizes", "functions", "policy", "start")
_LIMIT = Record("levels", "weights", "pure", "flow")


class Fingerprint(NamedTuple):
    """What a run's game and policy did when it began, and which start it had."""

    sizes: dict[str, float | None]
    functions: dict[str, State]  # none for a black box
    policy: list[float] | None  # None for the built-in classes
    start: str | None


class SavedLimit(NamedTuple):
    """What an answer in continuous time adds to the policy of the game's own steps."""

    levels: list[tuple[State, State]]  # each finer policy's layout and `state_dict`
    weights: tuple[float, ...]  # of that policy and these
    pure: bool
    flow: State  # of the finest


@dataclass(frozen=True)
class Checkpoint:
    """Lightning's checkpoint, with the run's config, its progress and its final answer."""

    content: State

    @staticmethod
    def of(config: State, progress: State, fingerprint: Fingerprint) -> "Checkpoint":
        """Collect what a run adds to Lightning's checkpoint."""
        saved = _FINGERPRINT.dump(fingerprint)
        return Checkpoint({"config": config, "learner": progress, "fingerprint": saved})

    @property
    def config(self) -> State:
        return completed(self.content["config"])

    @property
    def progress(self) -> State:
        """The solver between two outer iterations, as `Solver.progress` gave it."""
        return self.content["learner"]

    @property
    def policy(self) -> State:
        """The `state_dict` of the policy under training."""
        states = self.content["state_dict"].items()
        return {name.removeprefix("policy."): value for name, value in states}

    @property
    def answer(self) -> tuple[Tensor | None, State]:
        """The answer's parameters, if they are not the policy's, and its final or latest flow."""
        flow = (self.content.get("solution") or self.progress)["mean_field"]
        return self.progress["assessment"]["vector"], flow

    @property
    def supplements(self) -> dict[str, State]:
        """Each population's `Supplement`. An unfinished or an old run tells only its time step."""
        if saved := (self.content.get("solution") or {}).get("supplements"):
            return saved
        layout, fingerprint = self.progress["layout"], self.fingerprint
        sizes = fingerprint.sizes if fingerprint else self.config["model"]
        horizon = next((value for key, value in sizes.items() if key.split(".")[-1] == "T"), None)
        delta = horizon / layout["steps"] if isinstance(horizon, int | float) else None
        bare = {"delta": layout["dt"] or delta, "values": None, "masses": None}
        return dict.fromkeys(layout["populations"] or [""], bare)

    @property
    def extrapolation(self) -> SavedLimit | None:
        saved = (self.content.get("solution") or {}).get("extrapolation")
        return _LIMIT.parse(SavedLimit, saved) if saved else None

    @property
    def fingerprint(self) -> Fingerprint | None:
        """The run's fingerprint, which is None before format 3."""
        saved = self.content.get("fingerprint")
        return _FINGERPRINT.parse(Fingerprint, saved) if saved else None

    def callback(self, key: str) -> State:
        """Return what the callback with this `state_key` saved."""
        return self.content["callbacks"][key]

    def reconfigured(self, config: State) -> "Checkpoint":
        """Put the same training, with any final answer, under another config."""
        return Checkpoint(self.content | {"config": config})

    def finished(
        self, mean_field: State, supplements: dict[str, State], limit: SavedLimit | None
    ) -> "Checkpoint":
        """Add what the finished run has reported."""
        solution = {"mean_field": mean_field, "supplements": supplements}
        solution["extrapolation"] = _LIMIT.dump(limit) if limit else {}
        return Checkpoint(self.content | {"solution": solution})

    def write(self, path: Path) -> None:
        """Replace `path` in one step, or leave it as it was."""
        buffer = io.BytesIO()
        torch.save({**storable(self.content, "the checkpoint"), "mfgtorch_format": FORMAT}, buffer)
        write_atomically(path, buffer.getvalue())


def storable(value: Any, name: str) -> Any:
    """Convert `value` to the types that a weights-only load accepts, or refuse it."""
    if value is None or type(value) in (bool, int, float, str, bytes) or isinstance(value, Tensor):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return torch.tensor(value.copy())
    if isinstance(value, dict):
        return {storable(key, name): storable(item, name) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [storable(item, name) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    for kind in (int, float, str):
        if isinstance(value, kind):
            return kind(value)
    raise RunError(
        f"{name} holds a {type(value).__name__}, which could not be loaded again; keep only "
        "tensors, numbers, text, lists and dicts in a state_dict"
    )


def read_checkpoint(path: Path, device: torch.device | str = "cpu") -> Checkpoint:
    """Read a checkpoint of any released format, or say why it cannot be trusted."""
    try:
        data = io.BytesIO(path.read_bytes())
    except OSError as error:
        raise RunError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    try:
        intact = zipfile.ZipFile(data).testzip() is None  # torch.load checks no checksums
    except Exception:
        intact = False
    # torch tells a format by its first bytes, and torch 2.5 reads its oldest one with pickle.
    if not (intact and data.getvalue().startswith(_ZIP)):
        raise RunError(
            f"{path} is truncated, damaged or not a checkpoint; restore a copy of it, "
            "or delete it to start the run again"
        )
    try:
        data.seek(0)
        checkpoint = torch.load(data, map_location=device, weights_only=True)
    except Exception:
        checkpoint = None
    if not isinstance(checkpoint, dict) or "mfgtorch_format" not in checkpoint:
        raise RunError(f"{path} is not an mfgtorch checkpoint; give a run's checkpoints/last.ckpt")
    check_format(path, checkpoint["mfgtorch_format"], FORMAT)
    for migrate in MIGRATIONS[checkpoint["mfgtorch_format"] - 1 :]:
        migrate(checkpoint)
    if solver := checkpoint["learner"]["solver"]:
        check_format(path, solver["version"], VERSIONS.get(solver["name"], 0))
    return Checkpoint(checkpoint)


def saved_config(folder: RunFolder) -> State | None:
    """Return the config of the run that has begun in `folder`, if one has."""
    if folder.checkpoint.exists():
        return read_checkpoint(folder.checkpoint).config
    return folder.read_config() if folder.has_own_config() else None
