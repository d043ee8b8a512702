"""The function that Hydra calls for each job, in this process or in a worker."""

import os
import sys
import traceback
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from mfgtorch.cli.command import resume_command
from mfgtorch.cli.names import label
from mfgtorch.cli.session import check_unchanged, execute, prepare, resume_hint
from mfgtorch.cli.sweep import Carrier, JobFailedError, era_of, siblings, swept
from mfgtorch.config import GROUPS, plain
from mfgtorch.errors import GameError, MfgError, RunError, SettingError, check_choice
from mfgtorch.runs.closing import closing_environments
from mfgtorch.runs.interrupts import interruptible
from mfgtorch.spelling import on_command_line
from mfgtorch.storage import RunFolder, SavedResult, read_result, write_atomically
from mfgtorch.storage.changes import check_same_problem

FOLDERS_VARIABLE = "MFGTORCH_PYTHON_PATH"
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
    if config.get("start") is not None:
        config["start"] = str(Path(hydra.runtime.cwd, Path(str(config["start"])).expanduser()))
    objective = config.pop("objective", "exploitability")
    choices = {group: hydra.runtime.choices.get(group) for group in GROUPS[:-2]}
    config["origin"] = {
        "choices": choices,
        "overrides": [str(override) for override in hydra.overrides.task],
        "python_path": os.environ.get(FOLDERS_VARIABLE, hydra.runtime.cwd).split(os.pathsep),
    }
    folder = RunFolder(Path(hydra.runtime.output_dir))
    if hydra.mode == RunMode.MULTIRUN:
        differing = swept(Path(hydra.sweep.dir), config["origin"]["overrides"])
        config["origin"]["swept"] = differing
        config["origin"]["label"] = label(differing, choices["model"] or "")
        config["origin"]["siblings"] = siblings(Path(hydra.sweep.dir))
        searching = hydra.runtime.choices.get("hydra/sweeper") != "basic"
        return _sweep_job(config, folder, objective, searching)
    try:
        _single_run(config, folder, objective)
    except MfgError as error:
        if isinstance(error, SettingError | GameError):
            folder.discard_if_unused()
        raise Carrier(error) from None
    return None


def _check_misplaced(config: dict[str, Any], objective: str) -> None:
    """Refuse what a YAML file can say, but not with the effect that it suggests."""
    check_choice("objective", objective, _OBJECTIVES)
    if (path := config.pop("resume", None)) is not None:
        raise SettingError("resume", path, "give it on the command line, not in a config file")
    choices = config["origin"]["choices"]
    if "experiment" in config:
        remedy = "start its file with the line `# @package _global_`"
        raise SettingError("experiment", choices["experiment"], remedy)
    if choices["entropy"] in ("se", "ee", "none") and config["entropy"] != choices["entropy"]:
        remedy = "choose it in the file's defaults list, as `- override /entropy: <se, ee or none>`"
        raise SettingError("entropy", config["entropy"], remedy)


def _single_run(config: dict[str, Any], folder: RunFolder, objective: str) -> None:
    _check_misplaced(config, objective)
    with folder.locked():
        if folder.holds_work():
            raise RunError(
                f"{folder.path} already holds a run; choose another hydra.run.dir, or continue "
                f"it with: {resume_command(folder.path)}"
            )
        with resume_hint(folder.path):
            with interruptible(defer=True):
                folder.write_config(config)  # so that even a run killed while starting resumes
            result = execute(*prepare(config), folder, None)
    from mfgtorch.reporting.terminal import show

    show(result)


def _sweep_job(
    config: dict[str, Any], folder: RunFolder, objective: str, needed: bool
) -> float | None:
    """Finish the job, whatever an earlier attempt left, and record a failure in its own folder."""
    name = f"job {folder.path.name} ({' '.join(config['origin']['overrides'])})"
    waiting = partial(print, f"{name}: waiting for another process on it", file=sys.stderr)
    try:
        with interruptible(), folder.locked(waiting):
            _check_misplaced(config, objective)
            finished, note = _finish(config | {"progress": False}, folder)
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


def _finish(config: dict[str, Any], folder: RunFolder) -> tuple[SavedResult, str]:
    if not folder.holds_work():
        folder.write_config(config)
    elif config["solver"] == "auto" and folder.has_own_config():
        taken_over = folder.read_config()["solver"] == "learner"  # from a grid that has failed
        config = config | {"solver": "learner" if taken_over else "auto"}
    job, config = prepare(config, era_of(Path(HydraConfig.get().sweep.dir)))
    if folder.result.exists():
        earlier = read_result(folder.result)
        check_same_problem(earlier.config, config)
        if earlier.status == "finished" and earlier.config | {"origin": config["origin"]} == config:
            check_unchanged(job, config, folder)
            folder.failure.unlink(missing_ok=True)
            return earlier, "already finished"
    result = execute(job, config, folder, folder.saved_checkpoint())
    note = "converged" if result.converged else f"NOT converged ({result.limited_by})"
    return SavedResult(result.to_json()), note
