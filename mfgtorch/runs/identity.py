"""What makes a resumed run the same run: its settings, and what its game and its policy do."""

from collections.abc import Mapping
from typing import Any

import torch

from mfgtorch.errors import GameError, SettingError
from mfgtorch.games import Problem, games_of
from mfgtorch.model import changed_function, optional_parts, sizes_of, sketches_of
from mfgtorch.policies import Policy
from mfgtorch.runs.job import Job
from mfgtorch.runs.saved_policy import fingerprint_to_save
from mfgtorch.storage.changes import check_same_problem
from mfgtorch.storage.checkpoint import Checkpoint, Fingerprint

_REMEDY = "undo the change, or begin a new run from this one with start="
_UNNUMBERED = (
    "bounds",
    "boundary",
    "space",
    "exits",
    "exit_reward",
    "switching",
    "rates",
    "sizes",
    "demand",
    "entrants",
)


def fingerprint_of(job: Job, policy: Policy) -> Fingerprint:
    """Take the fingerprint of a new run, whose `policy` has been built."""
    game, start = job.problem, job.start
    device = torch.device(job.settings.device)
    functions = sketches_of(game, device)
    return Fingerprint(
        sizes_of(game), functions, fingerprint_to_save(policy), start and start.digest()
    )


def check_same_run(job: Job, config: Mapping[str, Any], saved: Checkpoint) -> None:
    """Refuse, by name, whatever would make `job` another run than the `saved` one."""
    game, before, digest = job.problem, saved.fingerprint, job.start and job.start.digest()
    if digest and digest != (before and before.start):
        remedy = "this run began otherwise, and resuming cannot change that; leave it out"
        raise SettingError("start", config["start"], remedy)
    check_same_problem(
        saved.config, {**config, "start": saved.config["start"]} if digest else config
    )
    layout = saved.progress["layout"]
    sizes = {"N": layout["steps"]} | {k: layout[k] for k in ("state_dim", "action_dim", "period")}
    now = sizes_of(game)
    if before:
        sizes = before.sizes
    else:  # all else is taken on trust, apart from what no game of that time had
        optional = optional_parts(game)
        sizes = {k: v for k, v in now.items() if k.partition("[")[0] not in optional} | sizes
    for name in [name for name in {**now, **sizes} if now.get(name) != sizes.get(name)]:
        raise _other_size(game, name, sizes.get(name))
    if before and before.functions:
        edited = changed_function(game, torch.device(job.settings.device), before.functions)
        if edited:
            population, _, function = edited.rpartition(".")
            owner = type(games_of(game)[population]).__name__
            what = "gives other values than when this run began, so it is another game"
            raise GameError(f"{owner}.{function} {what}; {_REMEDY}")


def _other_size(problem: Problem, name: str, old: float | None) -> SettingError:
    key = name.partition("[")[0]
    population, _, attribute = key.rpartition(".")
    value = getattr(games_of(problem).get(population), attribute, None)
    was = "none" if old is None else f"{old:g}"
    was = "another" if old is not None and attribute.endswith(_UNNUMBERED) else was
    shown = "<function>" if callable(value) else value
    return SettingError(f"model.{key}", shown, f"this run has {was}; {_REMEDY}")
