"""The same game for the other goal, and what the two answers say of each other."""

from dataclasses import replace

from mfgtorch.evaluation.options import Evaluation
from mfgtorch.policies import AutoPolicy
from mfgtorch.reporting.result import Goals, Result
from mfgtorch.runs.job import GOALS, Job
from mfgtorch.runs.outcome import counted

_BEATEN = "the equilibrium pays more, so this optimum is only local; begin from that with start="
_SLACK = 2e-3  # of a value that has no interval


def counterpart(job: Job) -> Job:
    """The job for the other goal. It begins afresh."""
    other = replace(
        job, evaluate=Evaluation(job.evaluate.exploitability, anarchy=False), start=None
    )
    goal = GOALS[job.goal == "nash"]
    if job.on_grid:
        return replace(other, goal=goal)
    settings = replace(job.settings, compile=False)
    return replace(other, goal=goal, policy=AutoPolicy(), optimizer=None, settings=settings)


def with_anarchy(result: Result, other: Result, planning: bool) -> Result:
    """`result` with both answers. A planner who does worse than the equilibrium has failed."""
    nash, planner = (other, result) if planning else (result, other)
    if planner.converged and nash.converged and _range(planner)[1] < _range(nash)[0]:
        planner = replace(planner, converged=False, limited_by="population", remedy=_BEATEN)
    whole = replace(planner if planning else nash, anarchy=Goals(nash, planner))
    return counted(whole, other.total_trajectories)


def _range(result: Result) -> tuple[float, float]:
    """Where the value surely lies."""
    value, found = result.metrics.value, result.value_estimate
    if value is None:
        return -float("inf"), float("inf")
    half = (found.high - found.low if found else 0.0) + abs(value) * max(
        _SLACK, result.error_estimate or 0.0
    )
    return value - half, value + half
