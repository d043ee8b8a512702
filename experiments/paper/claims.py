"""The paper's claims, each with a rule that turns the measured runs into a verdict.

A claim is reproduced if it holds for Algorithm 1 with only its signs mended. Failing that, it is
reproduced with named changes if it holds for one of the mended methods. A policy that
never trains runs beside each claim. The paper's own measures hardly tell it from a trained one, so
each has a twin that measures the policy.
"""

from collections.abc import Callable
from functools import partial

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

    return _stable({value: stable(group) for value, group in runs.items()}, len(runs[0]))


def policy_stability(runs: Method) -> Finding:
    """Stable: no divergence, and a gain within 5% at the end."""
    counts = {
        value: int((metric(group, "gain_error") < LEVEL).sum()) for value, group in runs.items()
    }
    return _stable(counts, len(runs[0]))


def _stable(counts: dict[int, int], seeds: int) -> Finding:
    shown = ", ".join(map(str, counts.values()))
    holds = counts[0] < seeds / 2 < min(counts[1], counts[3])
    return holds, f"stable seeds at λ_SE = 0, 1, 3: {shown} of {seeds}"


def speed(runs: Method, tag: str = "outer/mean_flow_error") -> Finding:
    """The median number of updates after which the mean flow, or another `tag`, stays within 5%."""

    def updates(group: list[Run]) -> float:
        errors = curve(group, tag)
        times = settling_time(errors, LEVEL) if errors.size else np.full(len(group), np.inf)
        return float(np.median(np.where([run.diverged for run in group], np.inf, times)))

    times = {value: updates(group) for value, group in runs.items()}
    shown = ", ".join(f"{time:g}" for time in times.values())
    return times[3] < times[1] < times[0], f"updates at λ_SE = 0, 1, 3: {shown}"


def accuracy(runs: Method, name: str = "mean_flow_error") -> Finding:
    """The mean flow, or what another metric measures, within 5% on every seed."""
    worst = [metric(runs[value], name).max() for value in (1, 3)]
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
    "Stability, by the gain": policy_stability,
    "Speed: λ_SE = 3 converges faster than 1, and 0 slowest or never": speed,
    "Speed, by the gain": partial(speed, tag="outer/gain_error"),
    "Accuracy: the mean flow is learned within 5%": accuracy,
    "Accuracy, by the gain": partial(accuracy, name="gain_error"),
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
    control = {value: found[plan.control(value)] for value in TEMPERATURES}
    rows = [
        _row(claim, {name: rule(method) for name, method in methods.items()}, rule(control))
        for claim, rule in _CLAIMS.items()
    ]
    race = {value: plan.enhanced(value) for value in plan.cross_temperatures}
    trained = _cross_entropy({value: found[command] for value, command in race.items()})
    idle = _cross_entropy({value: found[plan.untrained(c)] for value, c in race.items()})
    claim = "Discussion: cross-entropy speeds up learning"
    return [*rows, _row(claim, {"all remedies": trained}, idle)]


def _row(claim: str, findings: dict[str, Finding], control: Finding) -> dict[str, str]:
    holding = [name for name, (holds, _) in findings.items() if holds]
    verdict = "not reproduced"
    if control[0]:
        verdict = "no evidence: an untrained policy passes too"
    elif holding:
        changed = f"reproduced only with named changes: {holding[0]}"
        verdict = "reproduced" if holding[0] == "as printed" else changed
    texts = {
        "measured": "; ".join(f"{name}: {text}" for name, (_, text) in findings.items()),
        "untrained": control[1],
    }
    shown = {
        k: text.replace("inf%", "diverged").replace("inf", "never") for k, text in texts.items()
    }
    return {"claim": claim, "verdict": verdict, **shown}


def _cross_entropy(runs: dict[float, list[Run]]) -> Finding:
    steps = {v: np.median(settling_time(policy_error(group), LEVEL)) for v, group in runs.items()}
    faster = all(count < steps[0] for value, count in steps.items() if value)
    shown = ", ".join(f"{count:g} at λ_CE = {value}" for value, count in steps.items())
    return faster, f"median steps until every parameter stays within 5%: {shown}"
