"""A sweep as a whole: its record on disk, its continuation and its exit code."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from mfgtorch.cli import launchers
from mfgtorch.cli.command import Command, for_shell, resume_command
from mfgtorch.cli.session import resume_hint
from mfgtorch.config import parse, quote
from mfgtorch.errors import MfgError, SettingError
from mfgtorch.storage import RunFolder, find_runs, read_json, write_json
from mfgtorch.storage.changes import CHANGEABLE

_RECORD, _FORMAT = "sweep.json", 5  # earlier formats had other default solvers
_ENGINE = ("launcher", "hydra")  # may change between attempts: results do not depend on them


class JobFailedError(Exception):
    """One job of a sweep failed, and has said why in its own folder."""


class Carrier(BaseException):
    """Carries an error through Hydra, which would add a banner to an Exception or only log it."""


@dataclass
class Watch:
    """The sweep that a command starts, if it starts one."""

    command: Command
    stack: ExitStack = field(default_factory=ExitStack)
    folder: Path | None = None
    trouble: MfgError | None = None  # the launcher's own

    def begin(self, hydra: DictConfig) -> None:
        """Lock the sweep's folder, and record the command that continues it."""
        launchers.check(hydra)
        folder = Path(hydra.sweep.dir).absolute()
        self.stack.enter_context(RunFolder(folder).locked())
        overrides = [
            word for word in self.command.overrides if not word.startswith("hydra.sweep.dir=")
        ]
        if is_sweep(folder):
            before = read_json(folder / _RECORD, _FORMAT)["overrides"]
            if _problem(before) != _problem(overrides):
                remedy = f"it holds another sweep ({' '.join(before)}); choose a new folder"
                raise SettingError("hydra.sweep.dir", folder, remedy)
        record = {"format": era_of(folder), "flags": self.command.flags, "overrides": overrides}
        write_json(folder / _RECORD, record | {"working_folder": str(Path.cwd())})
        self.stack.enter_context(resume_hint(folder))
        self.stack.enter_context(launchers.supervision(hydra, folder))
        self.folder = folder

    def summarise(self) -> int:
        """Print how the sweep ended, and return the exit code."""
        if self.folder is None:
            return 0
        runs = find_runs(self.folder)
        if self.trouble and not runs:
            raise self.trouble
        if self.trouble:
            print(f"error: {self.trouble}", file=sys.stderr)
            print(f"continue with:\n  {resume_command(self.folder)}", file=sys.stderr)
        failed = [(run, trouble) for run in runs if (trouble := run.trouble())]
        best = self.folder / "optimization_results.yaml"
        if best.exists():
            print(best.read_text(), end="")
        print(f"{len(runs) - len(failed)} of {len(runs)} jobs finished; compare them with:")
        print(f"  mfgtorch-report {for_shell(str(self.folder))}")
        if failed:
            names = ", ".join(str(run.path.relative_to(self.folder)) for run, _ in failed)
            print(f"error: {len(failed)} failed: {names}", file=sys.stderr)
        return 1 if failed or self.trouble else 0


_watches: list[Watch] = []


@contextmanager
def watching(command: Command) -> Iterator[Watch]:
    """Let `SweepRecord`, which Hydra builds from the config, report to this command."""
    watch = Watch(command)
    _watches.append(watch)
    try:
        with watch.stack:
            yield watch
    except Carrier as carrier:
        raise carrier.args[0] from None
    finally:
        _watches.pop()


class SweepRecord(Callback):
    """Tells the command where Hydra has put its sweep."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            _watches[-1].begin(config.hydra)
        except MfgError as error:
            raise Carrier(error) from None


def is_sweep(folder: Path) -> bool:
    """Tell whether a sweep was started in `folder`."""
    return (folder / _RECORD).is_file()


def era_of(folder: Path) -> int:
    """Return the format in which the sweep in `folder` began, and whose defaults it keeps."""
    return read_json(folder / _RECORD, _FORMAT)["format"] if is_sweep(folder) else _FORMAT


def swept(folder: Path, overrides: list[str]) -> list[str]:
    """Return those of a job's `overrides` that differ between the jobs of the sweep in `folder`."""
    record = _recorded(folder)
    return [word for word in overrides if not any(_same(word, fixed) for fixed in record)]


def siblings(folder: Path) -> list[str]:
    """Return each game and policy that the sweep in `folder` lists, as an override."""
    listed = [
        word.partition("=") for word in _recorded(folder) if _key(word) in ("model", "policy")
    ]
    return [f"{key}={name}" for key, _, names in listed for name in re.findall(r"[\w./-]+", names)]


def _recorded(folder: Path) -> list[str]:
    return read_json(folder / _RECORD, _FORMAT)["overrides"] if is_sweep(folder) else []


def _same(word: str, other: str) -> bool:
    first, second = parse(word), parse(other)
    return (
        _key(word) == _key(other)
        and not second.is_sweep_override()
        and first.value() == second.value()
    )


def _key(override: str) -> str:
    return parse(override).key_or_group


def _problem(overrides: list[str]) -> list[str]:
    """Return the overrides that decide which job gets which folder, and what it solves."""
    free = (*CHANGEABLE, *_ENGINE)
    return [
        word
        for word in overrides
        if _key(word).replace("/", ".").split(".")[0] not in free or parse(word).is_sweep_override()
    ]


def continuation(command: Command) -> Command:
    """Return the recorded command of the sweep that `command` resumes, with its new overrides."""
    assert command.resume is not None
    record = read_json(command.resume / _RECORD, _FORMAT)
    for word in set(_problem(command.overrides)) - set(record["overrides"]):
        raise MfgError(
            f"{word} would change this sweep; start a new one, or change only the launcher or "
            f"{', '.join(CHANGEABLE)}"
        )
    if Path(record["working_folder"]).is_dir():
        os.chdir(record["working_folder"])  # where the user's game is imported from
    recorded = record["overrides"]
    if any(_key(word) == "launcher" and word not in recorded for word in command.overrides):
        recorded = [w for w in recorded if not re.match(r"hydra[./]launcher", _key(w))]
    overrides = {_key(word): word for word in (*recorded, *command.overrides)}
    overrides["hydra.sweep.dir"] = f"hydra.sweep.dir={quote(command.resume)}"
    return Command(record["flags"] | command.flags, list(overrides.values()))
