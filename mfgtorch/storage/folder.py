"""A run's folder: the names of its files, which of them are its own, and its lock."""

import itertools
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from mfgtorch.errors import RunError
from mfgtorch.storage.changes import completed
from mfgtorch.storage.files import write_atomically, write_error
from mfgtorch.storage.ownership import event_files, foreign_file, is_drawn_by
from mfgtorch.storage.result import SavedResult, read_result

_CONFIG_HEADER = "# mfgtorch run, format 1\n"
SWEEP_RECORD = "sweep.json"
HISTORY_COLUMNS = ("iteration", "trajectories", "seconds", "exploitability")  # its first
_GOALS = ("nash", "planner")
_SUPERSEDED = "superseded"
_LABEL = re.compile(r"\w[\w.-]*")
_PICTURE = re.compile(r"(crowd|anarchy|(summary|reference|players)(_\w+)?)\.png")


@dataclass(frozen=True)
class RunFolder:
    """The files of one run. None of them records where the folder is, so it can be moved.

    The folder may hold other files too, which a run neither overwrites, moves nor deletes.
    """

    path: Path

    @property
    def checkpoint(self) -> Path:
        return self.path / "checkpoints" / "last.ckpt"

    @property
    def second_checkpoint(self) -> Path:
        """That of a second solver, which lies apart with its events until it has done better."""
        return self.path / "changeover" / "second.ckpt"

    @property
    def first_checkpoint(self) -> Path:
        """That of a first solver, if the second has replaced it without converging."""
        return self.path / "changeover" / "first.ckpt"

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def result(self) -> Path:
        return self.path / "result.json"

    @property
    def history(self) -> Path:
        return self.path / "history.csv"

    @property
    def failure(self) -> Path:
        return self.path / "error.txt"

    @property
    def lock(self) -> Path:
        return self.path / ".mfgtorch.lock"

    def counterpart(self, goal: str) -> "RunFolder":
        """Return the folder of the same game for another goal."""
        return RunFolder(self.path / goal)

    def level(self, steps: int) -> Path:
        """Return the checkpoint of the same game with more steps, which an unfinished run keeps."""
        return self.path / "levels" / f"{steps}.level"

    def events(self, config: Mapping[str, Any]) -> Path:
        """Return the folder of the events, by which TensorBoard names a run, so with its label."""
        label = str(config.get("origin", {}).get("label") or "")
        # A saved label is a name, and never a path.
        if _LABEL.fullmatch(label) and not event_files(self.path):
            return self.path / label
        return self.path

    def subfolders(self, config: Mapping[str, Any]) -> list[Path]:
        """List the folders that the run with `config` may write into, and its locks."""
        own = [self.checkpoint, self.second_checkpoint, self.level(0)]
        paths = [self.lock, self.events(config), *(path.parent for path in own)]
        for other in map(self.counterpart, _GOALS):
            paths += [other.path, other.lock, *(other.path / path.parent.name for path in own)]
        return paths

    def discard_levels(self) -> None:
        _discard(self._levels(), self.path / "levels")

    def discard_second(self) -> None:
        """Remove the files of a second solver that has not done better."""
        side = self.second_checkpoint.parent
        _discard([*event_files(side), self.second_checkpoint], side)

    def promote_second(self, config: dict[str, Any], keep_first: bool) -> None:
        """Make the second solver's checkpoint and events, which have `config`, the run's own."""
        events = self.events(config)
        with _writing(self.path):
            if keep_first:
                write_atomically(self.first_checkpoint, self.checkpoint.read_bytes())
            self.second_checkpoint.replace(self.checkpoint)
            for path in event_files(events):
                path.unlink()
            events.mkdir(exist_ok=True)
            for path in event_files(self.second_checkpoint.parent):
                path.rename(events / path.name)
        self.write_config(config)
        self.discard_second()

    def saved_checkpoint(self) -> Path | None:
        """Return the checkpoint's path, if the run got far enough to write one."""
        return self.checkpoint if self.checkpoint.exists() else None

    def finished_result(self) -> SavedResult | None:
        """Return the result, if the run has finished."""
        with suppress(RunError):
            if (saved := read_result(self.result)).status == "finished":
                return saved
        return None

    def holds_work(self) -> bool:
        """Tell whether a new run here would overwrite another run's files, or a user's."""
        if self.checkpoint.exists() or self.result.exists():
            return True
        # A run that has only written its config and its first events has nothing to lose.
        return not self.has_own_config() and bool(self.config.is_file() or self._other_files())

    def check_writable(self, resumed: bool) -> None:
        """Refuse a folder with a file in the way that no run has written, or another run has."""
        configured, readable = self.has_own_config(), self._has_readable_result()
        # Its config vouches for a damaged result, and a checkpoint for one whose config is gone.
        own = {self.config: configured, self.result: configured or (resumed and readable)}
        own |= dict.fromkeys((self.checkpoint, *self._levels()), resumed)
        for path, is_own in own.items():
            if path.exists() and not is_own:
                raise foreign_file(path, "choose another folder")

    def may_draw(self, path: Path) -> bool:
        """Tell whether a picture may be written to `path`, since any that is there is the run's."""
        if not path.exists() or is_drawn_by(path):
            return True
        unsigned = self._has_readable_result() and not read_result(self.result).signs_pictures
        return unsigned and is_drawn_by(path, "Matplotlib")

    def has_own_history(self) -> bool:
        """Tell whether there is a history.csv that a run has written, which its columns tell."""
        with suppress(OSError), self.history.open("rb") as file:
            return file.readline().startswith(",".join(HISTORY_COLUMNS).encode())
        return False

    def has_failed(self) -> bool:
        """Tell whether there is an error.txt of its own. Only a sweep's jobs write one."""
        if not self.failure.exists():
            return False
        if any((parent / SWEEP_RECORD).is_file() for parent in self.path.absolute().parents):
            return True
        with suppress(RunError):
            return "swept" in self.read_config().get("origin", {})
        return False

    def forget_failure(self) -> None:
        if self.has_failed():
            self.failure.unlink()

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
                self.lock.unlink(missing_ok=True)
                self.path.rmdir()

    def set_aside(self) -> Path:
        """Move the run's own files to a new folder inside this one, and return that."""
        aside = self._new_folder("earlier")
        with _writing(aside):
            for path in self._own_files():
                moved = aside / path.relative_to(self.path)
                moved.parent.mkdir(parents=True, exist_ok=True)
                path.rename(moved)
        return aside

    def keep_copy(self) -> Path:
        """Copy the finished answer to a new folder inside this one, and return that."""
        aside = self._new_folder(_SUPERSEDED)
        with _writing(aside):
            for path in filter(Path.exists, (self.checkpoint, self.config, self.result)):
                copy = aside / path.relative_to(self.path)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(path, copy)
        return aside

    def trouble(self) -> str | None:
        """Say why the run has no finished result, or return None if it has one."""
        if self.has_failed():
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
        lock = FileLock(self.lock, blocking=False)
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

    def _has_readable_result(self) -> bool:
        try:
            return "status" in read_result(self.result).content
        except RunError:
            return False

    def _levels(self) -> list[Path]:
        return [path for path in (self.path / "levels").glob("*.level") if path.stem.isdigit()]

    def _other_files(self) -> list[Path]:
        """List the run's events, and the checkpoints that it keeps beside its last one."""
        side = self.second_checkpoint.parent
        checkpoints = filter(Path.exists, (self.first_checkpoint, self.second_checkpoint))
        return [*event_files(self.path), *event_files(side), *checkpoints, *self._levels()]

    def _own_files(self) -> list[Path]:
        pictures = [path for path in self.path.iterdir() if _PICTURE.fullmatch(path.name)]
        paths = [*filter(self.may_draw, pictures), *self._other_files()]
        for other in map(self.counterpart, _GOALS):
            paths += other._own_files() if other.has_own_config() else []
        paths += [self.history] if self.has_own_history() else []
        paths += [self.failure] if self.has_failed() else []
        return [*paths, *filter(Path.exists, (self.result, self.checkpoint, self.config))]

    def _new_folder(self, stem: str) -> Path:
        paths = (self.path / f"{stem}_{number}" for number in itertools.count(1))
        return next(path for path in paths if not path.exists())


def _discard(paths: list[Path], folder: Path) -> None:
    """Remove `paths`, and their `folder` if that empties it."""
    with suppress(OSError):
        for path in paths:
            path.unlink(missing_ok=True)
        folder.rmdir()


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from None


def find_runs(root: Path) -> list[RunFolder]:
    """List every run at or under `root`, finished or not.

    A counterpart and a superseded answer belong to their run.
    """
    marks = ("config.yaml", "result.json", "error.txt")
    folders = {RunFolder(path.parent) for name in marks for path in root.rglob(name)}
    runs = {f for f in folders if f.has_own_config() or f.result.exists() or f.has_failed()}

    def is_inner(run: RunFolder) -> bool:
        name = run.path.name
        named = name in _GOALS or name.startswith(f"{_SUPERSEDED}_")
        return named and RunFolder(run.path.parent) in runs

    outer = itertools.filterfalse(is_inner, runs)
    return sorted(outer, key=lambda run: [(len(part), part) for part in run.path.parts])
