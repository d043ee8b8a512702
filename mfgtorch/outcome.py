"""From a learner's final state to a `Result`."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from mfgtorch.evaluation.observer import Observer
from mfgtorch.evaluation.reference import Metrics
from mfgtorch.evaluation.study import Study
from mfgtorch.games.black_box import BlackBox
from mfgtorch.job import Job
from mfgtorch.policies import Schedule
from mfgtorch.reporting.result import Result, Table
from mfgtorch.simulation.noise import stream
from mfgtorch.training.precision import spread
from mfgtorch.training.stopping import converged, stop_reason


def unfinished(
    observer: Observer, status: str, config: dict[str, Any], run_dir: Path | None
) -> Result:
    """The answer of the last whole outer iteration, or the initial policy, with no metrics."""
    learner, reference = observer.learner, observer.reference
    policy = copy.deepcopy(learner.policy).requires_grad_(False)
    policy.zero_grad()
    if learner.assessment is None:
        policy.restart(stream(learner.ascent.seed, "policy", 0))
    else:
        policy.load_vector(learner.assessment.vector)
    return Result(
        status=status,
        converged=False,
        error_estimate=None,
        stopped_by=None,
        outer_iterations=learner.history.iterations,
        steps=learner.steps,
        trajectories=learner.simulator.trajectories,
        particles=learner.simulator.particles,
        policy=policy,
        mean_field=learner.field,
        learned=Table.of(policy, policy.schedule(policy.vector()[None])),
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
    policy, history = result.policy, learner.history
    # The evaluations have a simulator of their own, so they do not count as the learner's.
    study = Study(job.simulator(), policy, job.settings.particles, job.seed, job.pathwise)
    field = learner.field if job.mean_field.remembers else study.population
    metrics = observer.reference.metrics(policy, policy.vector(), field)

    value = study.value() if metrics.value is None else None
    wanted = job.evaluate.exploitability
    if wanted is None:
        wanted = metrics.exploitability is None and not isinstance(job.model, BlackBox)

    weights = history.tail("weight")
    spreads = [
        None if part is None else spread(part.transpose(0, 1), weights, job.optimizer.average)
        for part in policy.schedule(history.tail("vector"))
    ]
    # Where the noise cancels entirely, the estimator's smoothing is all the error there is.
    bias = job.optimizer.estimator.bias(len(policy.vector()))
    errors: Any = [
        None if s is None or part is None else torch.hypot(s.variance.sqrt()[:, None], bias * part)
        for s, part in zip(spreads, policy.schedule(policy.vector()[None]), strict=True)
    ]
    return replace(
        result,
        converged=converged(learner),
        error_estimate=learner.assessment.error,
        stopped_by=stop_reason(learner),
        mean_field=field.thinned(learner.field[0].particles.shape[1]),
        metrics=replace(metrics, value=value.estimate) if value else metrics,
        standard_errors=Table.of(policy, Schedule(*errors)) if spreads[0] else None,
        degrees_of_freedom=min((s.freedom for s in spreads if s), default=None),
        value_estimate=value,
        exploitability_lower_bound=study.exploitability() if wanted else None,
        players={count: study.among(count) for count in job.evaluate.players},
    )
