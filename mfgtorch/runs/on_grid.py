"""A run of the grid solver, and the grid's answer as a learner's reference."""

import math
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch import nn

from mfgtorch.errors import SettingError
from mfgtorch.evaluation.game_study import studies_of
from mfgtorch.evaluation.grid_reference import GridReference
from mfgtorch.evaluation.reference import Reference, reference_for
from mfgtorch.evaluation.verdict import Verdict
from mfgtorch.games.populations import games_of
from mfgtorch.grid.equilibrium import Search
from mfgtorch.grid.solution import GridSolution, solutions_of
from mfgtorch.policies import GridPolicy
from mfgtorch.reporting.result import Result, Table
from mfgtorch.reporting.terminal import Bar
from mfgtorch.runs import outcome
from mfgtorch.runs.job import Job
from mfgtorch.runs.union import united
from mfgtorch.simulation.joint import parts_of
from mfgtorch.storage.checkpoint import Checkpoint, Progress
from mfgtorch.training.settings import Settings


def references_of(job: Job) -> dict[str, Reference]:
    """What is known of each population's answer. `evaluate.reference` asks for the grid's."""
    known = {name: Reference() for name in games_of(job.model)}
    if "" in known and not job.planning:
        known[""] = reference_for(job.model, job.entropy, job.settings.actions == "sampled")
    if job.evaluate.reference is None:
        return known
    settings = job.settings
    plain = Settings(
        max_transitions=settings.max_transitions,
        actions=settings.actions,
        progress=settings.progress,
    )
    solutions = _solved(replace(job, settings=plain))[1]
    if limit := next(iter(solutions.values())).limit:
        what = f"the grid has not converged, limited by its {limit.name.replace('_', ' ')}"
        raise SettingError("evaluate.reference", "grid", f"{what}; remove the setting")
    return {n: GridReference(own, job.entropy.total > 0, known[n]) for n, own in solutions.items()}


def solved_on_grid(
    job: Job,
    references: Mapping[str, Reference],
    config: dict[str, Any],
    run_dir: Path | None,
    check: Callable[[], None],
) -> Result:
    """The result of `solver=grid`. `check` is called between iterations, and may raise."""
    whole, solutions = _solved(job, check)
    studies, parts = studies_of(job.simulator(), whole, job.settings, job.seed), {}
    for name, found in solutions.items():
        outcome.check_left(found.field)
        result = replace(_result(job, found, references[name]), config=config, run_dir=run_dir)
        wanted = bool(job.evaluate.exploitability)
        result = outcome.deviations(result, job, studies[name], wanted, outcome.Attempts())
        parts[name] = outcome.judged(result, Verdict(found.error, found.limit))
    return united(parts, whole)


def _result(job: Job, found: GridSolution, reference: Reference) -> Result:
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
        config={},
        run_dir=None,
        total_trajectories=found.cells,
    )
    return outcome.counted(result, found.examined)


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
        {
            "vector": policy.vector()
            if result.populations
            else next(policy.parameters()).detach().flatten()
        },
        {},
    )
    return Checkpoint.of_policy(policy.state_dict(), result.config, progress)


def _solved(
    job: Job, check: Callable[[], None] = lambda: None
) -> tuple[GridPolicy, dict[str, GridSolution]]:
    """The policy of all populations, and each one's solution."""
    simulator, settings = job.simulator(), job.settings
    layout, parts = simulator.layout(), {n: p.dynamics for n, p in parts_of(simulator).items()}
    with ExitStack() as stack:
        bar = stack.enter_context(closing(Bar("on a grid", None))) if settings.progress else None

        def watch(search: Search) -> None:
            check()
            if bar:
                bar.show(len(search.residuals), search.error, search.residuals[-1])

        found = solutions_of(parts, job.entropy, layout, settings, job.planning, watch)
        if bar:
            bar.complete(len(next(iter(found.values())).residuals))
    if "" in found:
        return found[""].policy, found
    whole = GridPolicy()
    whole.build(layout)
    whole.parts = nn.ModuleList(own.policy for own in found.values())
    return whole, found
