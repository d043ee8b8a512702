"""One run from its start to its files."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mfgtorch.equilibrium import Solver
from mfgtorch.errors import (
    DivergenceError,
    EveryoneLeftError,
    NoEquilibriumError,
    NotFiniteError,
    RaisedError,
    RunawayError,
    RunError,
)
from mfgtorch.evaluation.grid_reference import GridReference
from mfgtorch.evaluation.study import Attempts
from mfgtorch.policies import AutoPolicy, GridPolicy
from mfgtorch.reporting.figures import save_beside, save_players, save_summary
from mfgtorch.reporting.gatherings import save_crowds, save_goals
from mfgtorch.reporting.loggers import log_verdict
from mfgtorch.reporting.result import Result, results_of
from mfgtorch.reporting.tensorboard import TensorBoard, write_verdict
from mfgtorch.runs import outcome
from mfgtorch.runs.anarchy import counterpart, with_anarchy
from mfgtorch.runs.callbacks import UserCallbacks
from mfgtorch.runs.changeover import Stalled, changed_over, check_stall, first_choice
from mfgtorch.runs.choice import choose_solver
from mfgtorch.runs.continuous import in_continuous_time
from mfgtorch.runs.description import describe, redescribed
from mfgtorch.runs.extrapolation import saved_limit
from mfgtorch.runs.interrupts import Guard, Interrupted, interruptible
from mfgtorch.runs.job import Job
from mfgtorch.runs.time_step import check_refinable, compared, finer_job
from mfgtorch.runs.torch_state import plain_torch
from mfgtorch.runs.training import Training
from mfgtorch.simulation import models_of, unbounded_payoff
from mfgtorch.storage import RunFolder, write_json
from mfgtorch.storage.checkpoint import read_checkpoint


def run(
    job: Job,
    config: dict[str, Any],
    folder: RunFolder | None,
    source: Path | None = None,
    attached: UserCallbacks | None = None,
) -> Result:
    """Run `job`, which `config` describes, in a locked `folder`, from the checkpoint `source`.

    Where the choice of the solver is left open, one that stalls gives way to another, which begins
    afresh. A grid calls the game much further from the crowd than a learner does, so it also gives
    way if the game raises an exception.
    """
    with plain_torch(job.settings.threads):
        job, config = first_choice(job, config, read_checkpoint(source).config if source else None)
    try:
        return _run(job, config, folder, source, attached)
    except Stalled as stall:
        job, config = changed_over(job, config, str(stall))
        fault = None
    except RaisedError as error:
        if source or job.solver_setting != "auto" or not isinstance(job.policy, GridPolicy):
            raise
        (job, config), fault = _without_grid(job, config), str(error)
    if folder:
        folder.checkpoint.unlink(missing_ok=True)
    result = _run(job, config, folder, None, attached)
    if fault:
        warnings.warn(f"a slower solver has taken the grid's place, since {fault}", stacklevel=2)
    return result


def _without_grid(job: Job, config: dict[str, Any]) -> tuple[Job, dict[str, Any]]:
    method = choose_solver(
        job.problem, job.goal, job.settings, job.mean_field, solver="learner", policy=AutoPolicy()
    )
    job = replace(job, solver=method.solver, policy=method.policy, solver_setting="learner")
    return job, config | {"solver": job.solver_setting, "policy": describe(job)["policy"]}


def _run(
    job: Job,
    config: dict[str, Any],
    folder: RunFolder | None,
    source: Path | None,
    attached: UserCallbacks | None,
) -> Result:
    with plain_torch(job.settings.threads):
        saved = read_checkpoint(source, job.settings.device) if source else None
        other = counterpart(job) if job.compares_goals else None
        training = Training(job, config, folder, saved, attached or UserCallbacks())
        if job.continuous or job.evaluate.time_step:
            check_refinable(job, models_of(training.solver.simulators))
        training.open_folder(source)
        trains = training.solver.stop_reason() is None
        with _recorded(training, trains), interruptible() as guard:
            if trains:
                _train(training, guard)
            result = outcome.finished(training)
            result = in_continuous_time(training, result, guard) if job.continuous else result
            result = _with_time_step(result, job) if job.evaluate.time_step else result
            result = _with_other_goal(result, other, folder) if other else result
            if folder:
                _publish(training, result, folder)
            log_verdict(training.attached.loggers, result)
            return result


def _train(training: Training, guard: Guard) -> None:
    """Train, and watch for a stall."""
    watch = partial(check_stall, training.job, training.config, training.solver)
    try:
        training.train(guard, watch)
    except DivergenceError as cause:
        watch(cause)
        raise
    watch()


@contextmanager
def _recorded(training: Training, trains: bool) -> Iterator[None]:
    """Write the answer so far, if the block is interrupted or diverges."""
    folder, solver = training.folder, training.solver
    try:
        yield
    except Interrupted:
        if folder and (trains or not folder.result.exists()):
            with suppress(RunError):
                write_json(folder.result, outcome.unfinished(training, "interrupted").to_json())
        raise
    except DivergenceError as cause:
        error = _explained(cause, solver)
        error.result = outcome.unfinished(training, "diverged")
        if folder:
            write_json(folder.result, error.result.to_json())
        raise error from None


def _explained(cause: DivergenceError, solver: Solver) -> DivergenceError:
    """Add the remedy. Say that a game has no best response only if some actions show it."""
    if isinstance(cause, NotFiniteError | EveryoneLeftError | NoEquilibriumError):
        return cause
    suspects = models_of(solver.simulators) if isinstance(cause, RunawayError) else {}
    for name, model in suspects.items():
        if shown := unbounded_payoff(model, solver.entropy, solver.field.of(name).crowds):
            return DivergenceError(
                f"the game has no best response, since the payoff{name and f' of {name}'} is "
                f"unbounded: {shown}. Give every action coordinate a running cost that grows "
                "faster than what it earns, and under entropy=ee lower lambda_ce"
            )
    where = f"the run diverged at inner step {solver.steps}"
    return DivergenceError(f"{where}: {cause}. {solver.advice}")


def _with_time_step(result: Result, job: Job) -> Result:
    """Add the comparison with a run of twice the steps."""
    finer = replace(finer_job(job), settings=replace(job.settings, progress=False))
    attempt = Attempts(dict(result.skipped))
    other = attempt("time_step", lambda: run(finer, result.config, None))
    if other is None:
        return replace(result, skipped=attempt.skipped)
    exploring, parts = finer.entropy.exploring, dict(result.populations)
    for name, part in parts.items():
        parts[name] = replace(part, time_step=compared(part, other.populations[name], exploring))
    moved = None if parts else compared(result, other, exploring)
    result = replace(result, time_step=moved, populations=parts)
    return outcome.counted(result, other.total_trajectories)


def _with_other_goal(result: Result, job: Job, parent: RunFolder | None) -> Result:
    """Add a run of `job`, which has a folder inside the run's and resumes there."""
    attempt, config = Attempts(dict(result.skipped)), redescribed(job, result.config)
    folder = parent and parent.counterpart(job.goal)
    with folder.locked() if folder else nullcontext():
        source = folder.saved_checkpoint() if folder else None
        other = attempt("anarchy", lambda: run(job, config, folder, source))
    if other is None:
        return replace(result, skipped=attempt.skipped)
    return with_anarchy(result, other, not job.planning)


def _publish(training: Training, result: Result, folder: RunFolder) -> None:
    """Write the run's files. `result.json` comes last, so that it vouches for all the others."""
    last, delta = read_checkpoint(folder.checkpoint), training.solver.simulator.delta
    supplements = {name: each.state_dict() for name, each in result.supplements.items()}
    last = last.finished(result.mean_field.state_dict(), supplements, saved_limit(result))
    last.write(folder.checkpoint)
    write_verdict(folder.path, result, last.callback(TensorBoard.__qualname__))
    references = training.references
    for name, part in results_of(result).items():
        reference, ending = references[name], f"_{name}.png" if name else ".png"
        reference = reference.in_continuous_time() if result.extrapolation else reference
        save_summary(part, reference, delta, folder.path / f"summary{ending}")
        if isinstance(reference, GridReference):
            save_beside(part, reference, delta, folder.path / f"reference{ending}")
        if part.players:
            save_players(part, folder.path / f"players{ending}")
    if not result.policy.layout.stationary:
        save_crowds(result.mean_field, delta, folder.path / "crowd.png")
    if result.anarchy:
        save_goals(result.anarchy, delta, folder.path / "anarchy.png")
    write_json(folder.result, result.to_json())
    folder.discard_levels()
