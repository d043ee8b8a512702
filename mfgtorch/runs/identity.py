"""What makes a resumed run the same run: its settings, and what its game and its policy do."""

from collections.abc import Mapping
from typing import Any

import torch

from mfgtorch.errors import GameError, SettingError
from mfgtorch.games.base import Game
from mfgtorch.policies import Policy
from mfgtorch.runs.job import Job
from mfgtorch.runs.saved_policy import conduct_to_save
from mfgtorch.simulation.fingerprint import changed_function, sizes_of, sketches_of
from mfgtorch.storage.changes import check_same_problem
from mfgtorch.storage.checkpoint import Checkpoint, Fingerprint

_REMEDY = "undo the change, or begin a new run from this one with start="


def fingerprint_of(job: Job, policy: Policy) -> Fingerprint:
    """Of a new run, whose `policy` has been built."""
    game, start = job.model, job.start
    device = torch.device(job.settings.device)
    functions = sketches_of(game, device) if isinstance(game, Game) else {}
    return Fingerprint(sizes_of(game), functions, conduct_to_save(policy), start and start.digest())


def check_same_run(job: Job, config: Mapping[str, Any], saved: Checkpoint) -> None:
    """Refuse, by name, whatever would make `job` another run than the `saved` one."""
    game, before, given = job.model, saved.fingerprint, job.start and job.start.digest()
    if given and given != (before and before.start):
        remedy = "this run began otherwise, and resuming cannot change that; leave it out"
        raise SettingError("start", config["start"], remedy)
    check_same_problem(
        saved.config, {**config, "start": saved.config["start"]} if given else config
    )
    layout = saved.progress.layout
    sizes = {"N": layout["steps"]} | {k: layout[k] for k in ("state_dim", "action_dim", "period")}
    for name, value in sizes_of(game).items():
        if (old := (before.sizes if before else sizes).get(name, value)) != value:
            was = "none" if old is None else f"{old:g}"
            raise SettingError(
                f"model.{name}", getattr(game, name), f"this run has {was}; {_REMEDY}"
            )
    if before and before.functions and isinstance(game, Game):
        edited = changed_function(game, torch.device(job.settings.device), before.functions)
        if edited:
            what = "gives other values than when this run began, so it is another game"
            raise GameError(f"{type(game).__name__}.{edited} {what}; {_REMEDY}")
