"""The paper's claims, each with a rule that turns the measured runs into a verdict.

A claim is reproduced if it holds for Algorithm 1 with only its signs mended. Failing that, it is
reproduced with named changes if it holds for one of the mended methods.
"""

from collections.abc import Callable

import numpy as np

from experiments.paper.measures import Runs, curve, metric, policy, policy_error, settling_time
from experiments.paper.plan import TEMPERATURES, Plan
from experiments.runs import Run

LEVEL = 0.05  # the paper's own bar for a small error
Method = dict[int, list[Run]]  # the runs at each temperature
Finding = tuple[bool, str]


def stability(runs: Method) -> Finding:
    """Stable: no divergence, and a relative error below 5% through the last quarter-iteration."""

    def stable(group: list[Run]) -> int:
        tails = (r.curves.get("inner/relative_error", [np.inf]) for r in group)
        calm = (max(tail[-max(1, len(tail) // 40) :]) < LEVEL for tail in tails)
        return sum(ok and not run.diverged for ok, run in zip(calm, group, strict=True))

    counts, seeds = {value: stable(group) for value, group in runs.items()}, len(runs[0])
    holds = counts[0] < seeds / 2 < min(counts[1], counts[3])
    return (
        holds,
        f"stable seeds at λ_SE = 0, 1, 3: {', '.join(map(str, counts.values()))} of {seeds}",
    )


def speed(runs: Method) -> Finding:
    """The median number of updates after which the mean flow stays within 5%."""

    def updates(group: list[Run]) -> float:
        errors = curve(group, "outer/mean_flow_error")
        times = settling_time(errors, LEVEL) if errors.size else np.full(len(group), np.inf)
        return float(np.median(np.where([run.diverged for run in group], np.inf, times)))

    times = {value: updates(group) for value, group in runs.items()}
    shown = ", ".join(f"{time:g}" for time in times.values())
    return times[3] < times[1] < times[0], f"updates at λ_SE = 0, 1, 3: {shown}"


def accuracy(runs: Method) -> Finding:
    """The mean flow within 5%, on every seed."""
    worst = [metric(runs[value], "mean_flow_error").max() for value in (1, 3)]
    return max(worst) < LEVEL, f"worst error at λ_SE = 1, 3: {worst[0]:.2%}, {worst[1]:.2%}"


def schedule(runs: Method) -> Finding:
    """A decreasing schedule within 5% of the discrete equilibrium's, on every seed."""
    worst = [metric(runs[value], "variance_error").max() for value in (1, 3)]
    holds = max(worst) < LEVEL and all(
        (np.diff(policy(runs[v], "variance")) < 0).all() for v in (1, 3)
    )
    return holds, f"worst error at λ_SE = 1, 3: {worst[0]:.1%}, {worst[1]:.1%}"


_CLAIMS: dict[str, Callable[[Method], Finding]] = {
    "Stability: unstable without entropy, stable with it": stability,
    "Speed: λ_SE = 3 converges faster than 1, and 0 slowest or never": speed,
    "Accuracy: the mean flow is learned within 5%": accuracy,
    "Schedule: the decreasing variances are learned within 5%": schedule,
}


def claims(plan: Plan, found: Runs) -> list[dict[str, str]]:
    """One row for each claim."""
    commands = {
        "as printed": plan.literal,
        "log-variance and pairs": plan.nearest,
        "coordinate Newton steps with restarts": plan.figures,
        "all remedies, within the budget": plan.budget,
    }
    methods = {
        name: {v: found[command(v)] for v in TEMPERATURES} for name, command in commands.items()
    }
    rows = []
    for claim, rule in _CLAIMS.items():
        findings = {name: rule(method) for name, method in methods.items()}
        holding = [name for name, (holds, _) in findings.items() if holds]
        verdict = "not reproduced"
        if holding:
            changed = f"reproduced only with named changes: {holding[0]}"
            verdict = "reproduced" if holding[0] == "as printed" else changed
        measured = "; ".join(f"{name}: {text}" for name, (_, text) in findings.items())
        rows.append(
            {
                "claim": claim,
                "verdict": verdict,
                "measured": measured.replace("inf%", "diverged").replace("inf", "never"),
            }
        )
    return [*rows, _cross_entropy(plan, found)]


def _cross_entropy(plan: Plan, found: Runs) -> dict[str, str]:
    values = plan.cross_temperatures
    steps = [np.median(settling_time(policy_error(found[plan.enhanced(v)]), LEVEL)) for v in values]
    faster = all(count < steps[0] for count in steps[1:])
    shown = ", ".join(f"{count:g} at λ_CE = {v}" for v, count in zip(values, steps, strict=True))
    return {
        "claim": "Discussion: cross-entropy speeds up learning",
        "verdict": "reproduced only with named changes: all remedies"
        if faster
        else "not reproduced",
        "measured": f"median steps until every parameter stays within 5%: {shown}".replace(
            "inf", "never"
        ),
    }
