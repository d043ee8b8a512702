"""From a learner's final state to a `Result`."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from mfgtorch.evaluation.observer import Observer
from mfgtorch.evaluation.reference import Metrics
from mfgtorch.evaluation.study import Study
from mfgtorch.evaluation.sweep_study import study_of
from mfgtorch.games.black_box import BlackBox
from mfgtorch.population import MeanField
from mfgtorch.reporting.result import Result, Table
from mfgtorch.runs.job import Job
from mfgtorch.simulation.jumps import jumping_function
from mfgtorch.simulation.simulator import GameSimulator
from mfgtorch.training.stopping import converged, stop_reason
from mfgtorch.training.sweeps.module import SweepLearner


def unfinished(
    observer: Observer, status: str, config: dict[str, Any], run_dir: Path | None
) -> Result:
    """The answer of the last whole outer iteration, or the initial policy, with no metrics."""
    learner, reference = observer.learner, observer.reference
    policy = learner.answer()
    return Result(
        status=status,
        converged=False,
        error_estimate=None,
        stopped_by=None,
        outer_iterations=learner.iterations,
        steps=learner.steps,
        trajectories=learner.simulator.trajectories,
        particles=learner.simulator.particles,
        policy=policy,
        mean_field=learner.field,
        learned=Table.of(policy, policy.summary(policy.vector(), learner.field)),
        metrics=Metrics(),
        discrete=reference.discrete,
        continuous=reference.continuous,
        curves=observer.curves,
        config=config,
        run_dir=run_dir,
    )


def finished(job: Job, observer: Observer, config: dict[str, Any], run_dir: Path | None) -> Result:
    """The answer with its standard errors and evaluations."""
    learner, result = observer.learner, unfinished(observer, "finished", config, run_dir)
    assert learner.assessment is not None
    policy, errors = result.policy, learner.standard_errors()
    # The evaluations have a simulator of their own, so they do not count as the learner's.
    effort = learner.effort if isinstance(learner, SweepLearner) else None
    study = study_of(job.simulator(), policy, job.settings, job.seed, job.pathwise, effort)
    field = learner.field if job.mean_field.remembers else study.population
    metrics = observer.reference.metrics(policy, policy.vector(), field)

    value = study.value() if metrics.value is None else None
    wanted = job.evaluate.exploitability
    if wanted is None:
        wanted = metrics.exploitability is None and not isinstance(job.model, BlackBox)

    blind = job.pathwise and _warn_of_jumps(study, field)
    return replace(
        result,
        converged=converged(learner) and not blind,
        error_estimate=None if blind else learner.assessment.error,
        stopped_by=stop_reason(learner),
        mean_field=field if effort else field.thinned(learner.field[0].particles.shape[1]),
        metrics=replace(metrics, value=value.estimate) if value else metrics,
        standard_errors=Table.of(policy, errors[0]) if errors else None,
        degrees_of_freedom=errors[1] if errors else None,
        value_estimate=value,
        exploitability_lower_bound=study.exploitability() if wanted else None,
        players={count: study.among(count) for count in job.evaluate.players},
    )


def _warn_of_jumps(study: Study, field: MeanField) -> bool:
    """Whether autograd has been blind to a part of the game, so that its answer is no optimum."""
    assert isinstance(study.simulator, GameSimulator)
    dynamics = study.simulator.dynamics
    name = jumping_function(dynamics, study.policy, field)
    if name:
        warnings.warn(
            f"{type(dynamics.game).__name__}.{name} has a jump, which the pathwise optimizer "
            "cannot see, so this answer is not an equilibrium; use policy=auto",
            stacklevel=2,
        )
    return name is not None
