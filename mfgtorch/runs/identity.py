"""What makes a resumed run the same run: its settings, and what its game and its policy do."""

from collections.abc import Mapping
from typing import Any

import torch

from mfgtorch.entropy import has_bonus
from mfgtorch.equilibrium import Solver
from mfgtorch.errors import GameError, SettingError
from mfgtorch.evaluation.studies import studies_of
from mfgtorch.games import BlackBox, Environment, Game, Populations, Problem, games_of
from mfgtorch.model import (
    changed_function,
    optional_parts,
    sizes_of,
    sketches_of,
    title_of,
    with_bonus,
)
from mfgtorch.policies import Policy
from mfgtorch.population import MeanField
from mfgtorch.runs.job import Job
from mfgtorch.runs.saved_policy import fingerprint_to_save
from mfgtorch.simulation import AllowanceError, OpaqueSimulator
from mfgtorch.storage import SavedResult
from mfgtorch.storage.changes import check_same_problem
from mfgtorch.storage.checkpoint import Checkpoint, Fingerprint

_REMEDY = "undo the change, or begin a new run from this one with start="
_THINNING = 0.01  # of a value, that a saved crowd may change by having fewer particles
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
    functions = sketches_of(_with_bonus(job), device)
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
        regularised = _with_bonus(job)
        edited = changed_function(regularised, torch.device(job.settings.device), before.functions)
        if edited:
            population, _, function = edited.rpartition(".")
            title = title_of(games_of(regularised)[population], function)
            what = "gives other values than when this run began, so it is another game"
            raise GameError(f"{title} {what}; {_REMEDY}")


def is_simulated(job: Job) -> bool:
    """Tell whether the game is a simulator, which has no functions to take a fingerprint of."""
    return isinstance(job.problem, BlackBox | Environment)


def check_same_simulator(
    job: Job, solver: Solver, saved: Checkpoint | None, earlier: SavedResult
) -> None:
    """Refuse a simulator in which a finished run's policy no longer earns what it did."""
    before = earlier.value_estimate
    if saved is None or before is None or earlier.outer_iterations != solver.iterations:
        return
    simulators = job.simulators()
    simulator = simulators[""]
    assert isinstance(simulator, OpaqueSimulator)
    simulator.usage.allowance -= solver.usage.total
    study = studies_of(simulators, solver.answer(), job.settings, job.seed, solver.hints())[""]
    if not simulator.interacts:  # the interval does not cover the noise of another crowd
        study.population = MeanField.from_state_dict(saved.answer[1], simulator.device)
    try:
        now = study.value()
    except AllowanceError:
        return
    # Both intervals' whole widths make about seven standard errors of the difference.
    noise = (before["high"] - before["low"]) + (now.high - now.low)
    if abs(now.estimate - before["estimate"]) > noise + _THINNING * abs(now.estimate):
        raise GameError(
            f"this run's policy earned {before['estimate']:.4g}, and now earns {now.estimate:.4g}, "
            f"so the simulator has changed; {_REMEDY}"
        )


def _with_bonus(job: Job) -> Problem:
    """Return the game with any bonus of its regulariser."""
    problem = job.problem
    if isinstance(problem, Populations) and has_bonus(job.entropy):
        return Populations(**{n: with_bonus(g, job.entropy) for n, g in problem.games.items()})
    return with_bonus(problem, job.entropy) if isinstance(problem, Game) else problem


def _other_size(problem: Problem, name: str, old: float | None) -> SettingError:
    key = name.partition("[")[0]
    population, _, attribute = key.rpartition(".")
    value = getattr(games_of(problem).get(population), attribute, None)
    was = "none" if old is None else f"{old:g}"
    was = "another" if old is not None and attribute.endswith(_UNNUMBERED) else was
    shown = "<function>" if callable(value) else value
    return SettingError(f"model.{key}", shown, f"this run has {was}; {_REMEDY}")
