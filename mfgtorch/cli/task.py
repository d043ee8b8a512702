"""The function that Hydra calls for each job, in this process or in a worker."""

import os
import sys
import traceback
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from mfgtorch.cli.command import FOLDER_FLAGS, TRUSTING, Command, resume_command
from mfgtorch.cli.names import label
from mfgtorch.cli.session import (
    check_unchanged,
    execute,
    import_from,
    import_solvers,
    other_columns,
    prepare,
    resume_hint,
)
from mfgtorch.cli.sweep import Carrier, JobFailedError
from mfgtorch.cli.sweep_record import SavedSweep
from mfgtorch.cli.user_files import configs_in
from mfgtorch.config import GROUPS, options, plain
from mfgtorch.errors import (
    GameError,
    MfgError,
    RunError,
    SettingError,
    check_choice,
    check_instance,
)
from mfgtorch.runs.closing import closing_environments
from mfgtorch.runs.interrupts import interruptible
from mfgtorch.spelling import on_command_line
from mfgtorch.storage import RunFolder, SavedResult, read_result, write_atomically
from mfgtorch.storage.changes import check_same_problem

if TYPE_CHECKING:
    from mfgtorch.runs.job import Job

FOLDERS_VARIABLE = "MFGTORCH_PYTHON_PATH"  # the folders that the user's modules may lie in
CONFIGS_VARIABLE = "MFGTORCH_CONFIG_PATH"  # those of them that hold the user's configs
_OBJECTIVES = (
    "exploitability",
    "value",
    "relative_error",
    "gain_error",
    "variance_error",
    "action_error",
    "deviation_error",
    "mean_flow_error",
    "density_error",
    "error_estimate",
    "trajectories",
    "total_trajectories",
    "price_of_anarchy",
)


@on_command_line()
@closing_environments()
def task(composed: DictConfig) -> float | None:
    """Run one job. A job of a sweep returns its `objective`."""
    hydra = HydraConfig.get()
    if not hydra.job.chdir and Path(hydra.runtime.cwd).is_dir():
        os.chdir(hydra.runtime.cwd)  # Ray's workers start in a folder of their own
    config = plain(composed)
    sweep = Path(hydra.sweep.dir) if hydra.mode == RunMode.MULTIRUN else None
    record = SavedSweep.read(sweep) if sweep else None
    if config.get("start") is not None:
        base = record.working_folder if record else hydra.runtime.cwd
        config["start"] = str(Path(base, Path(str(config["start"])).expanduser()))
    objective = config.pop("objective", "exploitability")
    choices = {group: hydra.runtime.choices.get(group) for group in GROUPS[:-2]}
    config["origin"] = {
        "choices": choices,
        "overrides": [str(override) for override in hydra.overrides.task],
        "python_path": [str(path) for path in _folders(FOLDERS_VARIABLE)],
    }
    folder = RunFolder(Path(hydra.runtime.output_dir))
    if record:
        differing = record.swept(config["origin"]["overrides"])
        config["origin"]["swept"] = differing
        config["origin"]["label"] = label(differing, choices["model"] or "")
        config["origin"]["siblings"] = record.siblings()
        searching = hydra.runtime.choices.get("hydra/sweeper") != "basic"
        return _sweep_job(config, folder, objective, searching, record)
    try:
        _single_run(config, folder, objective)
    except MfgError as error:
        if isinstance(error, SettingError | GameError):
            folder.discard_if_unused()
        raise Carrier(error) from None
    return None


def _folders(variable: str) -> list[Path]:
    return [Path(path) for path in os.environ[variable].split(os.pathsep) if path]


def _pop_safe(config: dict[str, Any]) -> bool:
    """Take `safe_start` out of `config`, since it belongs to the command and is never saved."""
    safe = config.pop("safe_start", True)
    check_instance("safe_start", safe, bool, "true or false")
    return safe


def _prepared(
    config: dict[str, Any], safe: bool, record: SavedSweep | None = None
) -> "tuple[Job, dict[str, Any]]":
    """Build the job of a `config` that Hydra has composed, which is the user's own."""
    import_from(_folders(FOLDERS_VARIABLE))
    from mfgtorch.runs.sweep_migrations import migrated
    from mfgtorch.runs.trust import Trust

    folders, origin = _folders(CONFIGS_VARIABLE), config["origin"]
    if columns := other_columns(folders, origin.get("siblings", [])):
        config = config | {"origin": origin | {"columns": columns}}
    if record:
        config = migrated(config, record.format)
    supplied = (config, *configs_in(folders)) if config.get("start") else ()
    return prepare(config, Trust(safe, supplied))


def _folder_flags() -> dict[str, str | None]:
    return dict(zip(FOLDER_FLAGS, map(str, _folders(CONFIGS_VARIABLE)), strict=False))


def _needed_to_resume(folder: RunFolder, safe: bool) -> Command:
    """Return what must be added to resume this command's own run.

    Its config folders serve, unless it has typed a name or computed a path that they do not show.
    """
    import_solvers()
    from mfgtorch.runs.trust import Trust
    from mfgtorch.storage.checkpoint import saved_config

    trust = Trust(True, tuple(configs_in(_folders(CONFIGS_VARIABLE))), program=False)
    try:
        saved = saved_config(folder) or {}
        trust.check(saved)
        trust.check_folder(folder, saved)
    except RunError:
        safe = False
    return Command(_folder_flags(), [] if safe else [TRUSTING])


def _check_misplaced(config: dict[str, Any], objective: str) -> None:
    """Refuse what a YAML file can say, but not with the effect that it suggests."""
    check_choice("objective", objective, _OBJECTIVES)
    if (path := config.pop("resume", None)) is not None:
        raise SettingError("resume", path, "give it on the command line, not in a config file")
    choices = config["origin"]["choices"]
    if "experiment" in config:
        remedy = "start its file with the line `# @package _global_`"
        raise SettingError("experiment", choices["experiment"], remedy)
    if choices["entropy"] in options("entropy") and config["entropy"] != choices["entropy"]:
        remedy = "choose it in the file's defaults list, as `- override /entropy: <name>`"
        raise SettingError("entropy", config["entropy"], remedy)


def _single_run(config: dict[str, Any], folder: RunFolder, objective: str) -> None:
    _check_misplaced(config, objective)
    safe = _pop_safe(config)
    with folder.locked():
        if folder.holds_work():
            raise RunError(
                f"{folder.path} already holds a run; choose another hydra.run.dir, or continue "
                f"it with: {resume_command(folder.path, Command(_folder_flags()))}"
            )
        with resume_hint(folder.path, partial(_needed_to_resume, folder, safe)):
            with interruptible(defer=True):
                folder.write_config(config)  # so that even a run killed while starting resumes
            result = execute(*_prepared(config, safe), folder, None)
    from mfgtorch.reporting.terminal import show

    show(result)


def _sweep_job(
    config: dict[str, Any], folder: RunFolder, objective: str, needed: bool, record: SavedSweep
) -> float | None:
    """Finish the job, whatever an earlier attempt left, and record a failure in its own folder."""
    name = f"job {folder.path.name} ({' '.join(config['origin']['overrides'])})"
    waiting = partial(print, f"{name}: waiting for another process on it", file=sys.stderr)
    try:
        with interruptible(), folder.locked(waiting):
            _check_misplaced(config, objective)
            finished, note = _finish(config | {"progress": False}, folder, record, needed)
            score = finished.figures.get(objective)
            if score is None and needed:
                raise SettingError(
                    "objective", objective, "this run has no such figure; choose another"
                )
    except Exception as error:
        known = isinstance(error, MfgError)
        message = str(error) if known else f"{type(error).__name__}: {error}"
        with suppress(RunError):
            write_atomically(
                folder.failure, f"{message}\n{'' if known else traceback.format_exc()}".encode()
            )
        print(f"{name} failed: {message}", file=sys.stderr)
        if needed:
            raise JobFailedError(message) from None
        return None
    print(f"{name}: {note}" + ("" if score is None else f", {objective} {score:.3g}"))
    return score


def _finish(
    config: dict[str, Any], folder: RunFolder, record: SavedSweep, searching: bool
) -> tuple[SavedResult, str]:
    safe = _pop_safe(config)
    if not folder.holds_work():
        folder.write_config(config)
    elif config["solver"] == "auto" and _saved_solver(folder) == "learner":
        config["solver"] = "learner"  # it has taken over from a grid that failed
    job, config = _prepared(config, safe, record)
    if folder.result.exists():
        earlier = read_result(folder.result)
        check_same_problem(earlier.config, config)
        # A search replays its trials, and another score would lead it to other ones.
        done = earlier.status == "finished" and (searching or not earlier.timed_out)
        if done and earlier.config | {"origin": config["origin"]} == config:
            check_unchanged(job, config, folder)
            folder.forget_failure()
            return earlier, "already finished"
    result = execute(job, config, folder, folder.saved_checkpoint())
    note = "converged" if result.converged else f"NOT converged ({result.limited_by})"
    note += ", NOT stable" * (result.stable is False)
    return SavedResult(result.to_json()), note


def _saved_solver(folder: RunFolder) -> str | None:
    import_solvers()
    from mfgtorch.storage.checkpoint import saved_config

    saved = saved_config(folder)
    return saved["solver"] if saved else None
