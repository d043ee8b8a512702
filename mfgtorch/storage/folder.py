"""A run's folder: its file names and its lock."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from mfgtorch.errors import RunError
from mfgtorch.storage.changes import completed
from mfgtorch.storage.files import write_atomically, write_error
from mfgtorch.storage.result import read_result

_CONFIG_HEADER = "# mfgtorch run, format 1\n"
_OWN = (
    "result.json", "checkpoints", "levels", "nash", "planner", "events.out.tfevents.*", "crowd.png",
    "anarchy.png", "summary*.png", "reference*.png", "players*.png", "error.txt", "config.yaml",
)  # fmt: skip


@dataclass(frozen=True)
class RunFolder:
    """The files of one run. None of them records where the folder is, so it can be moved."""

    path: Path

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoints" / "last.ckpt"

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def result(self) -> Path:
        return self.path / "result.json"

    @property
    def failure(self) -> Path:
        return self.path / "error.txt"

    def counterpart(self, goal: str) -> "RunFolder":
        """Return the folder of the same game for another goal."""
        return RunFolder(self.path / goal)

    def level(self, steps: int) -> Path:
        """Return the checkpoint of the same game with more steps, which an unfinished run keeps."""
        return self.path / "levels" / f"{steps}.level"

    def discard_levels(self) -> None:
        with suppress(OSError):
            for path in (self.path / "levels").glob("*.level"):
                path.unlink()
            (self.path / "levels").rmdir()

    def saved_checkpoint(self) -> Path | None:
        """Return the checkpoint's path, if the run got far enough to write one."""
        return self.checkpoint if self.checkpoint.exists() else None

    def holds_work(self) -> bool:
        """Tell whether a new run here would overwrite results, or a user's config.yaml."""
        foreign = self.config.is_file() and not self.has_own_config()
        return foreign or self.checkpoint.exists() or self.result.exists()

    def has_own_config(self) -> bool:
        """Tell whether a run has written its config here."""
        return self.config.is_file() and self.config.read_bytes().startswith(
            _CONFIG_HEADER.encode()
        )

    def discard_if_unused(self) -> None:
        """Remove what a refused run has left, and the folder if that empties it."""
        if not self.holds_work():
            with suppress(OSError):
                self.config.unlink(missing_ok=True)
                (self.path / ".lock").unlink(missing_ok=True)
                self.path.rmdir()

    def set_aside(self) -> Path:
        """Move the run's own files to a new folder inside this one, and return that."""
        paths = (self.path / f"earlier_{number}" for number in itertools.count(1))
        aside = next(path for path in paths if not path.exists())
        try:
            aside.mkdir()
            for path in [path for pattern in _OWN for path in self.path.glob(pattern)]:
                path.rename(aside / path.name)
        except OSError as error:
            raise write_error(aside, error) from None
        return aside

    def trouble(self) -> str | None:
        """Say why the run has no finished result, or return None if it has one."""
        if self.failure.exists():
            return self.failure.read_text(errors="replace").partition("\n")[0]
        if not self.result.exists():
            return "unfinished: it was killed or is still running"
        try:
            status = read_result(self.result).status
        except RunError as error:
            return str(error)
        return None if status == "finished" else status

    def write_config(self, config: dict[str, Any]) -> None:
        text = _CONFIG_HEADER + yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
        write_atomically(self.config, text.encode())

    def read_config(self) -> dict[str, Any]:
        try:
            config = yaml.safe_load(self.config.read_bytes())
        except (OSError, yaml.YAMLError) as error:
            raise RunError(f"cannot read {self.config}: {error}") from None
        if not isinstance(config, dict) or "model" not in config:
            raise RunError(f"{self.config} is not the config of an mfgtorch run")
        return completed(config)

    @contextmanager
    def locked(self, waiting: Callable[[], None] | None = None) -> Iterator[None]:
        """Create the folder and be its only writer. The lock dies with its process.

        With `waiting`, it calls that and waits for another writer in place of refusing.
        """
        lock = FileLock(self.path / ".lock", blocking=False)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with suppress(*[Timeout] if waiting else []):
                lock.acquire()
            if waiting and not lock.is_locked:
                waiting()
                lock.acquire(blocking=True)
        except Timeout:
            raise RunError(
                f"{self.path} is locked: another process is writing to this run. "
                "Wait for it or stop it"
            ) from None
        except OSError as error:
            raise write_error(self.path, error) from None
        try:
            yield
        finally:
            lock.release()


def find_runs(root: Path) -> list[RunFolder]:
    """List every run at or under `root`, finished or not. A counterpart belongs to its run."""
    marks = ("config.yaml", "result.json", "error.txt")
    folders = {RunFolder(path.parent) for name in marks for path in root.rglob(name)}
    runs = [f for f in folders if f.has_own_config() or f.result.exists() or f.failure.exists()]
    inner = {run.counterpart(goal) for run in runs for goal in ("nash", "planner")}
    return sorted(set(runs) - inner, key=lambda run: [(len(part), part) for part in run.path.parts])
