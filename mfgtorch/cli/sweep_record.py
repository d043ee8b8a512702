"""`sweep.json`, which records the command of a sweep, and the command that continues it."""

import os
import re
from dataclasses import asdict, dataclass
from pathlib import Path

from mfgtorch.cli.command import FOLDER_FLAGS, TRUSTING, Command, for_shell
from mfgtorch.cli.plain_overrides import is_plain
from mfgtorch.cli.user_files import HYDRA_FILES
from mfgtorch.config import parse, quote
from mfgtorch.errors import MfgError, RunError, SettingError, UntrustedError
from mfgtorch.storage import RunFolder, read_json, write_json
from mfgtorch.storage.changes import CHANGEABLE
from mfgtorch.storage.folder import SWEEP_RECORD
from mfgtorch.storage.ownership import check_no_link_out

FORMAT = 6  # `runs.sweep_migrations` says how the earlier ones differ
_ENGINE = ("launcher", "hydra", "safe_start")  # results do not depend on them
_CONFIG_FLAGS = (*FOLDER_FLAGS, "--config-name")


@dataclass(frozen=True)
class SavedSweep:
    """A sweep's command. It keeps the `format` that it began in, and with that its defaults."""

    format: int
    flags: dict[str, str | None]
    overrides: list[str]
    working_folder: str

    @staticmethod
    def read(folder: Path) -> "SavedSweep":
        """Read the record of the sweep in `folder`. One that has moved works from here."""
        path = folder / SWEEP_RECORD
        content = read_json(path, FORMAT)
        flags, overrides = content.get("flags"), content.get("overrides")
        if not (isinstance(flags, dict) and isinstance(overrides, list)):
            raise RunError(f"{path} is not the record of an mfgtorch sweep")
        working = Path(str(content.get("working_folder")))
        working = working if working.is_dir() else Path.cwd()
        return SavedSweep(content["format"], flags, list(map(str, overrides)), str(working))

    @staticmethod
    def begin(folder: Path, command: Command) -> "SavedSweep":
        """Return the record for a `command` that begins or continues a sweep in `folder`."""
        overrides = _without_folder(command.overrides)
        if not is_sweep(folder):
            _check_unused(folder)
            return SavedSweep(FORMAT, command.flags, overrides, str(Path.cwd()))
        before = SavedSweep.read(folder)
        if _problem(before.overrides) != _problem(overrides):
            remedy = f"it holds another sweep ({' '.join(before.overrides)}); choose a new folder"
            raise SettingError("hydra.sweep.dir", folder, remedy)
        return SavedSweep(before.format, command.flags, overrides, before.working_folder)

    def write(self, folder: Path) -> None:
        write_json(folder / SWEEP_RECORD, asdict(self))

    def swept(self, overrides: list[str]) -> list[str]:
        """Return those of a job's `overrides` that differ between the jobs."""
        return [word for word in overrides if not any(_same(word, each) for each in self.overrides)]

    def siblings(self) -> list[str]:
        """Return each game and policy that the sweep lists, as an override."""
        words = [word for word in self.overrides if _key(word) in ("model", "policy")]
        listed = [word.partition("=") for word in words]
        return [f"{key}={n}" for key, _, names in listed for n in re.findall(r"[\w./-]+", names)]


def is_sweep(folder: Path) -> bool:
    """Tell whether a sweep was started in `folder`."""
    return (folder / SWEEP_RECORD).is_file()


def continuation(command: Command) -> Command:
    """Return the recorded command of the sweep that `command` resumes, with its new overrides."""
    folder = command.resume
    assert folder is not None
    record = SavedSweep.read(folder)
    for word in set(_problem(command.overrides)) - set(record.overrides):
        raise MfgError(
            f"{word} would change this sweep; start a new one, or change only the launcher or "
            f"{', '.join(CHANGEABLE)}"
        )
    recorded = [word for word in record.overrides if _key(word) != "safe_start"]
    if any(_key(word) == "launcher" and word not in recorded for word in command.overrides):
        recorded = [w for w in recorded if not re.match(r"hydra[./]launcher", _key(w))]
    overrides = {_key(word): word for word in (*recorded, *command.overrides)}
    overrides["hydra.sweep.dir"] = f"hydra.sweep.dir={quote(folder)}"
    flags = record.flags | command.flags | {"--multirun": None}
    if command.safe:
        untyped = [w for w in recorded if w in overrides.values() and w not in command.overrides]
        _check_trusted(command, record.flags, untyped)
    else:
        os.chdir(record.working_folder)  # where the user's game is imported from
    return Command(flags, list(overrides.values()))


def check_links(folder: Path, command: Command) -> None:
    """Refuse to continue a sweep whose links would lead its writes out of its `folder`."""
    if command.safe and is_sweep(folder):
        # A checkpoint that is a link is replaced, and not written through.
        links = (path for path in folder.rglob("*") if path.is_symlink() and path.suffix != ".ckpt")
        check_no_link_out(folder, links)


def needed_to_continue(command: Command) -> Command:
    """Return what must be added to resume the sweep that `command` runs."""
    flags = {flag: value for flag, value in command.flags.items() if flag in _CONFIG_FLAGS}
    if not command.safe:
        return Command(flags, [TRUSTING])
    words = _without_folder(command.overrides)
    return Command(flags, [word for word in words if not is_plain(word, bool(command.folders))])


def _check_trusted(command: Command, flags: dict[str, str | None], overrides: list[str]) -> None:
    """Refuse those recorded `flags` and `overrides` that only the user's own command may give."""
    missing = {f: v for f, v in flags.items() if f != "--multirun" and f not in command.flags}
    doubtful = [word for word in overrides if not is_plain(word, bool(command.folders or missing))]
    if missing or doubtful:
        words = for_shell(*Command(missing, doubtful).arguments())
        raise UntrustedError(
            f"the sweep began with {words}, which could run code or write elsewhere",
            "add that to the command if it is your own",
        )


def _check_unused(folder: Path) -> None:
    """Refuse a `folder` in which a new sweep would overwrite something."""
    jobs = [RunFolder(path) for path in folder.iterdir() if path.name.isdigit()]
    taken = [job.path for job in jobs if job.holds_work() or job.failure.exists()]
    for path in (*taken, *filter(Path.exists, (folder / name for name in HYDRA_FILES))):
        remedy = f"a sweep would overwrite its {path.name}; choose a new folder"
        raise SettingError("hydra.sweep.dir", folder, remedy)


def _without_folder(overrides: list[str]) -> list[str]:
    return [word for word in overrides if not word.startswith("hydra.sweep.dir=")]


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
