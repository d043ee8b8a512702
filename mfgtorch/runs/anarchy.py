"""The same game for the other goal, and what the two answers say of each other."""

from dataclasses import replace

from mfgtorch.equilibrium import SelfConsistent
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.policies import AutoPolicy, StepwisePolicy
from mfgtorch.reporting.result import Goals, Result
from mfgtorch.runs.choice import choose_solver
from mfgtorch.runs.job import GOALS, Job
from mfgtorch.runs.outcome import counted

_BEATEN = "the equilibrium pays more, so this optimum is only local; begin from that with start="
_SLACK = 2e-3  # of a value that has no interval


def counterpart(job: Job) -> Job:
    """Return the job for the other goal. It begins afresh, and no policy class limits it."""
    goal, settings = GOALS[job.goal == "nash"], replace(job.settings, compile=False)
    policy = job.policy if isinstance(job.policy, StepwisePolicy) else AutoPolicy()
    usual = job.solver.makes_policy  # no algorithm plans, so the usual solver does
    rule = SelfConsistent() if usual else job.mean_field
    method = choose_solver(
        job.problem, goal, settings, rule, solver=job.solver_setting,
        policy=None if usual else policy, entropy=job.entropy,
    )  # fmt: skip
    evaluate = Evaluation(job.evaluate.exploitability, anarchy=False)
    return Job(
        job.problem, job.entropy, method.policy, None, rule, settings, job.seed, goal,
        method.solver, evaluate, solver_setting=job.solver_setting, continuous=job.continuous,
        stopwatch=job.stopwatch,
    )  # fmt: skip


def with_anarchy(result: Result, other: Result, planning: bool) -> Result:
    """Give `result` both answers. A planner who does worse than the equilibrium has failed."""
    nash, planner = (other, result) if planning else (result, other)
    # Without an end the two crowds are in different steady states, so neither need pay more.
    comparable = planner.converged and nash.converged and not result.policy.layout.stationary
    if comparable and _range(planner)[1] < _range(nash)[0]:
        planner = replace(planner, converged=False, limited_by="population", remedy=_BEATEN)
    whole = replace(planner if planning else nash, anarchy=Goals(nash, planner))
    return counted(whole, other.total_trajectories)


def _range(result: Result) -> tuple[float, float]:
    """Return the range in which the value surely lies."""
    value, interval = result.metrics.value, result.value_estimate
    if value is None:
        return -float("inf"), float("inf")
    share = max(_SLACK, result.error_estimate or 0.0)
    half = (interval.high - interval.low if interval else 0.0) + abs(value) * share
    return value - half, value + half
