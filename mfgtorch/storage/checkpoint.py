"""The layout of a checkpoint. It is atomic, versioned and loaded without running any code."""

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

FORMAT = 4
State = dict[str, Any]


class Progress(NamedTuple):
    """A learner between two outer iterations, in plain values and tensors."""

    iterations: int
    steps: int
    trajectories: int
    particles: int
    layout: State
    mean_field: State
    assessment: State
    method: State  # whatever else this kind of learner carries


class Fingerprint(NamedTuple):
    """What a run's game and policy did when it began, and which start it had."""

    sizes: dict[str, float | None]
    functions: dict[str, State]  # none for a black box
    policy: list[float] | None  # None for the built-in classes
    start: str | None


@dataclass(frozen=True)
class Checkpoint:
    """Lightning's checkpoint, with the run's config, its progress and its final answer."""

    content: State

    @staticmethod
    def of(lightning: State, config: State, progress: Progress) -> "Checkpoint":
        return Checkpoint({**lightning, "config": config, "learner": progress._asdict()})

    @staticmethod
    def of_policy(policy: State, config: State, progress: Progress) -> "Checkpoint":
        """One that Lightning has had no part in. `policy` is a `state_dict`."""
        states = {f"policy.{name}": value for name, value in policy.items()}
        return Checkpoint.of({"state_dict": states}, config, progress)

    @property
    def config(self) -> State:
        return completed(self.content["config"])

    @property
    def progress(self) -> Progress:
        return Progress(**self.content["learner"])

    @property
    def policy(self) -> State:
        """The `state_dict` of the policy under training."""
        states = self.content["state_dict"].items()
        return {name.removeprefix("policy."): value for name, value in states}

    @property
    def answer(self) -> tuple[Tensor, State]:
        """The parameters and mean field that a finished run reported, or else the latest."""
        state = self.progress
        found = self.content.get("solution") or {**state.assessment, "mean_field": state.mean_field}
        return found["vector"], found["mean_field"]

    @property
    def fingerprint(self) -> Fingerprint | None:
        """None before format 3."""
        found = self.content.get("fingerprint")
        return Fingerprint(**found) if found else None

    def marked(self, fingerprint: Fingerprint) -> "Checkpoint":
        """The same, with this fingerprint."""
        return Checkpoint(self.content | {"fingerprint": fingerprint._asdict()})

    def callback(self, key: str) -> State:
        """What the callback with this `state_key` saved."""
        return self.content["callbacks"][key]

    def reconfigured(self, config: State) -> "Checkpoint":
        """The same training under another config, which has no final answer yet."""
        return Checkpoint(self.content | {"config": config, "solution": None})

    def finished(self, vector: Tensor, mean_field: State) -> "Checkpoint":
        """The same training, with its final answer."""
        return Checkpoint(self.content | {"solution": {"vector": vector, "mean_field": mean_field}})

    def write(self, path: Path) -> None:
        """Replace `path` in one step, or leave it as it was."""
        buffer = io.BytesIO()
        torch.save({**storable(self.content, "the checkpoint"), "mfgtorch_format": FORMAT}, buffer)
        write_atomically(path, buffer.getvalue())


def storable(value: Any, name: str) -> Any:
    """`value` in the types that a weights-only load accepts. Anything else would lose the run."""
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
    """A checkpoint of any released format, or an error that says why it cannot be trusted."""
    try:
        data = io.BytesIO(path.read_bytes())
    except OSError as error:
        raise RunError(f"cannot read the checkpoint {path}: {error.strerror}") from None
    try:
        intact = zipfile.ZipFile(data).testzip() is None  # torch.load checks no checksums
    except Exception:
        intact = False
    if not intact:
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
    if checkpoint["mfgtorch_format"] == 1:
        checkpoint["learner"] = _from_format_1(checkpoint["learner"])
    if checkpoint["mfgtorch_format"] < 3:  # its policy read a circle's mean as if on a line
        layout = checkpoint["learner"]["layout"]
        layout["seamless"] = layout["period"] is None
    if checkpoint["mfgtorch_format"] < 4:  # nobody could leave, and there was one population
        for holder in filter(None, (checkpoint["learner"], checkpoint.get("solution"))):
            flow = holder["mean_field"]
            flow["alive"] = torch.ones_like(flow["mean"][..., :1])
        if "refinement" in (method := checkpoint["learner"]["method"]):
            side = {name: method.pop(name) for name in ("watch", "terminal", "payoff")}
            method["sides"] = {"": {**side, "landings": {}}}
    return Checkpoint(checkpoint)


def saved_config(folder: RunFolder) -> State | None:
    """The config of the run that has begun in `folder`, if one has."""
    if folder.checkpoint.exists():
        return read_checkpoint(folder.checkpoint).config
    return folder.read_config() if folder.has_own_config() else None


def _from_format_1(learner: State) -> State:
    """Format 1 holds the gradient learner's own state beside what all learners share."""
    method = {name: learner.pop(name) for name in ("memory", "warm_up", "history")}
    return {**learner, "iterations": method["history"]["iterations"], "method": method}
