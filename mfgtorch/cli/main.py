"""The entry point of `train.py` and `mfgtorch`."""

import os
import sys
from pathlib import Path

import hydra
import yaml
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from mfgtorch.cli import launchers, sweep
from mfgtorch.cli.command import FOLDER_FLAGS, Command, program
from mfgtorch.cli.names import label
from mfgtorch.cli.resume import resume_run
from mfgtorch.cli.task import FOLDERS_VARIABLE, task
from mfgtorch.cli.usage import usage
from mfgtorch.cli.user_files import readable_folder
from mfgtorch.config import CONF, explain, parse, quote
from mfgtorch.errors import DivergenceError, MfgError
from mfgtorch.runs.interrupts import Interrupted, interruptible
from mfgtorch.spelling import on_command_line

LABEL_VARIABLE = "MFGTORCH_LABEL"  # conf/config.yaml ends a run's folder with it
_UNSET = [f"{group}=null" for group in ("launcher", "search", "experiment", "callbacks", "logger")]


def main() -> None:
    """Exit with 0; 1 for a failed run or sweep; 2 for bad input; 130 or 143 after a signal."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy's work here is tiny
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    try:
        with interruptible(), on_command_line():
            code = _dispatch(Command.parse(sys.argv[1:]))
    except Interrupted as stop:
        code = stop.exit_code
    except MfgError as error:
        print(f"error: {error}", file=sys.stderr)
        code = 1 if isinstance(error, DivergenceError) else 2
    sys.exit(code)


def _dispatch(command: Command) -> int:
    if "--help" in command.flags:
        print(usage(program()), end="")
        return 0
    if command.resume is None:
        return _launch(command)
    if sweep.is_sweep(command.resume):
        return _launch(sweep.continuation(command))
    resume_run(command)
    return 0


def _launch(command: Command) -> int:
    """Let Hydra compose the config and run one job or a sweep."""
    # Hydra cannot set a group to null, and these have no other default.
    overrides = [word for word in command.overrides if word not in _UNSET]
    for override in overrides:
        if (
            parse(override).key_or_group in ("launcher", "search")
            and "--multirun" not in command.flags
        ):
            raise MfgError(f"{override}: applies to sweeps only; add -m")
    given = {flag: Path(str(command.flags[flag])) for flag in FOLDER_FLAGS if flag in command.flags}
    readable = {flag: readable_folder(folder) for flag, folder in given.items()}
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise errors instead of printing them
    os.environ[LABEL_VARIABLE] = label(overrides)
    # Workers import the user's game from these, and may not share this process's environment.
    folders = os.pathsep.join(map(str, [*given.values(), Path.cwd()]))
    overrides.append(f"++hydra.job.env_set.{FOLDERS_VARIABLE}={quote(folders)}")
    flags = command.flags | {flag: str(folder) for flag, folder in readable.items()}
    sys.argv[1:] = Command(flags, overrides).arguments()
    with sweep.watching(command) as watch:
        try:
            hydra.main(str(CONF), "config", version_base="1.3")(task)()
        except sweep.JobFailedError:
            pass  # the sweep ran on, and its summary lists every failure
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise explain(error, command.overrides, list(readable.values())) from None
        except Exception as error:
            if watch.folder is None or isinstance(error, MfgError):
                raise
            watch.trouble = launchers.failure(error)
    return watch.summarise()
