"""A run of the grid solver, and the grid's answer as a learner's reference."""

import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from mfgtorch.errors import SettingError
from mfgtorch.evaluation.game_study import study_of
from mfgtorch.evaluation.grid_reference import GridReference
from mfgtorch.evaluation.reference import Reference, reference_for
from mfgtorch.evaluation.verdict import Verdict
from mfgtorch.grid.equilibrium import Search
from mfgtorch.grid.solution import GridSolution, solution_of
from mfgtorch.reporting.result import Result, Table
from mfgtorch.reporting.terminal import Bar
from mfgtorch.runs import outcome
from mfgtorch.runs.job import Job
from mfgtorch.simulation.simulator import GameSimulator
from mfgtorch.storage.checkpoint import Checkpoint, Progress
from mfgtorch.training.settings import Settings


def reference_of(job: Job) -> Reference:
    """What is known of the equilibrium. If `evaluate.reference` asks for it, that is the grid's."""
    known = reference_for(job.model, job.entropy, job.settings.actions == "sampled")
    if job.evaluate.reference is None:
        return known
    settings = job.settings
    plain = Settings(
        max_transitions=settings.max_transitions,
        actions=settings.actions,
        progress=settings.progress,
    )
    found = _solved(replace(job, settings=plain))
    if found.limit:
        what = f"the grid has not converged, limited by its {found.limit.name.replace('_', ' ')}"
        raise SettingError("evaluate.reference", "grid", f"{what}; remove the setting")
    return GridReference(found, job.entropy.total > 0, known)


def solved_on_grid(
    job: Job,
    reference: Reference,
    config: dict[str, Any],
    run_dir: Path | None,
    check: Callable[[], None],
) -> Result:
    """The result of `solver=grid`. `check` is called between iterations, and may raise."""
    found = _solved(job, check)
    policy, field = found.policy, found.field
    metrics = reference.metrics(policy, policy.vector(), field)
    value = found.value if math.isfinite(found.value) else None
    exact = None if job.evaluate.exploitability is False else found.exploitability
    result = Result(
        status="finished",
        converged=False,
        error_estimate=None,
        stopped_by=found.stopped_by,
        outer_iterations=len(found.residuals),
        steps=len(found.residuals),
        trajectories=found.cells,
        particles=0,
        policy=policy,
        mean_field=field,
        learned=Table.of(policy, policy.summary(policy.vector(), field)),
        metrics=replace(metrics, value=value, exploitability=exact),
        discrete=reference.discrete,
        continuous=reference.continuous,
        curves={"outer/residual": found.residuals, "outer/error_estimate": found.errors},
        config=config,
        run_dir=run_dir,
        total_trajectories=found.cells,
    )
    result = outcome.counted(result, found.examined)
    study = study_of(job.simulator(), policy, job.settings, job.seed)
    result = outcome.deviations(
        result, job, study, bool(job.evaluate.exploitability), outcome.Attempts()
    )
    return outcome.judged(result, Verdict(found.error, found.limit))


def checkpoint_of(result: Result) -> Checkpoint:
    """All that `load` needs. The grid solver keeps nothing to resume from."""
    policy = result.policy
    progress = Progress(
        result.outer_iterations,
        result.steps,
        result.trajectories,
        result.particles,
        asdict(policy.layout),
        result.mean_field.state_dict(),
        {"vector": next(policy.parameters()).detach().flatten()},
        {},
    )
    return Checkpoint.of_policy(policy.state_dict(), result.config, progress)


def _solved(job: Job, check: Callable[[], None] = lambda: None) -> GridSolution:
    simulator = job.simulator()
    assert isinstance(simulator, GameSimulator)
    with ExitStack() as stack:
        bar = (
            stack.enter_context(closing(Bar("on a grid", None))) if job.settings.progress else None
        )

        def watch(search: Search) -> None:
            check()
            if bar:
                bar.show(len(search.residuals), search.error, search.residuals[-1])

        found = solution_of(
            simulator.dynamics, job.entropy, simulator.layout(), job.settings, watch
        )
        if bar:
            bar.complete(len(found.residuals))
        return found
