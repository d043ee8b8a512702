"""The paper's three figures, and ours on the ablation, cross-entropy and the time step."""

from pathlib import Path

import numpy as np

import mfgtorch as mfg
from experiments.paper.measures import Runs, curve, metric, policy, policy_error
from experiments.paper.plan import TEMPERATURES, Plan
from experiments.paper.sheet import Sheet
from mfgtorch import theory
from mfgtorch.reporting.plotting import CONTINUOUS, DISCRETE, LEARNED

_GAME = mfg.LinearQuadratic()
_TIMES = np.linspace(0, _GAME.T, _GAME.N + 1)


def _counted(sheet: Sheet, label: str, samples: np.ndarray, style: str = "-") -> None:
    sheet.band(label, 1 + np.arange(samples.shape[1]), samples, style, lw=1.2)


def shannon(plan: Plan, found: Runs, value: float, stem: Path) -> None:
    """Figures 1 and 2."""
    runs, sheet = found[plan.figures(value)], Sheet(2, 2, 4.8)
    exact = runs[0].result["reference"]
    sheet.next(f"Exploration schedule, λ_SE = {value}", "time", "variance")
    sheet.band("discrete equilibrium", _TIMES[:-1], exact["discrete"]["variance"], c=DISCRETE)
    sheet.band("the theorem", _TIMES[:-1], exact["continuous"]["variance"], "--", c=CONTINUOUS)
    sheet.band("learned", _TIMES[:-1], policy(runs, "variance"), "o", c=LEARNED)
    sheet.next("Mean flow after k updates", "time", "mean")
    for k in (1, 2, 3, 10):
        sheet.band(f"k = {k}", _TIMES, [run.curves["mean_flow"][k - 1] for run in runs], ".-")
    sheet.band("equilibrium", _TIMES, exact["discrete"]["mean"], "--", c=CONTINUOUS)
    inner = curve(runs, "inner/relative_error")
    sheet.next("Error in each inner step", "inner steps, with restarts", "relative error", log=True)
    _counted(sheet, "_learned", inner)
    sheet.next("Error in each outer iteration", "outer iteration", "relative error", log=True)
    _counted(sheet, "_learned", curve(runs, "outer/relative_error"), ".-")
    sheet.save(stem)


def temperatures(plan: Plan, found: Runs, stem: Path) -> None:
    """Figure 3, for two ways of mending the algorithm."""
    sheet = Sheet(1, 2, 5.2)
    for title, command in (
        ("Pairs and plain steps", plan.nearest),
        ("Our estimator and step", plan.figures),
    ):
        sheet.next(title, "inner steps, with restarts", "relative error", log=True)
        for value in TEMPERATURES:
            errors = curve(found[command(value)], "inner/relative_error")
            stride = max(1, errors.shape[1] // 400)
            steps = np.arange(stride, errors.shape[1] + 1, stride)
            sheet.band(f"λ_SE = {value}", steps, errors[:, steps - 1], lw=1)
    sheet.save(stem)


def ablation(plan: Plan, found: Runs, stem: Path) -> None:
    """The final errors after each remedy."""
    stages, sheet = plan.ablation(), Sheet(1, 1, 8)
    axes = sheet.next("From Algorithm 1 to the default", "", "final error", log=True)
    for name in ("gain_error", "variance_error", "exploitability"):
        samples = np.stack([metric(found[command], name) for command in stages.values()], 1)
        sheet.band(name.replace("_", " "), np.arange(len(stages)), samples, "o-")
    for place, command in enumerate(stages.values()):
        if lost := sum(run.diverged for run in found[command]):
            text = f"{lost} of {len(plan.seeds)} diverged"
            axes.text(
                place,
                0.95,
                text,
                transform=axes.get_xaxis_transform(),
                rotation=90,
                ha="center",
                va="top",
                c=DISCRETE,
            )
    axes.set_xticks(range(len(stages)), list(stages), rotation=30, ha="right", fontsize=9)
    axes.set_xlim(-0.5, len(stages) - 0.5)
    sheet.figure.set_figheight(5.0)
    sheet.figure.subplots_adjust(bottom=0.24, top=0.93)
    sheet.save(stem)


def exact_growth(value: float) -> float:
    """The factor by which one undamped exact iteration multiplies an error in the last variance."""
    entropy = mfg.EnhancedEntropy(1.0, value)
    gain, variance, _ = theory.equilibrium(_GAME, entropy).policy.per_step(_GAME.N)
    start = theory.induced_population(_GAME, theory.Feedback(gain, variance * (1 + 1e-6)))
    after = theory.fixed_point(_GAME, entropy, start, iterations=1).populations[-1]
    return abs(after.policy.per_step(_GAME.N)[1][-1] / variance[-1] - 1) / 1e-6


def enhanced(plan: Plan, found: Runs, stem: Path) -> None:
    """The experiment with cross-entropy that the paper leaves out."""
    values, sheet = plan.cross_temperatures, Sheet(2, 3)
    groups = [found[plan.enhanced(value)] for value in values]
    exact = [runs[0].result["reference"] for runs in groups]
    sheet.next("Schedules (lines: equilibrium)", "time", "variance")
    for index, (value, runs) in enumerate(zip(values, groups, strict=True)):
        sheet.band(
            f"_equilibrium {value}",
            _TIMES[:-1],
            exact[index]["discrete"]["variance"],
            c=f"C{index}",
        )
        sheet.band(f"λ_CE = {value}", _TIMES[:-1], policy(runs, "variance"), "o", c=f"C{index}")
    sheet.next("Gains", "λ_CE", "gain")
    sheet.band("discrete equilibrium", values, [e["discrete"]["gain"] for e in exact], c=DISCRETE)
    sheet.band("the theorem", values, [e["continuous"]["gain"] for e in exact], "--", c=CONTINUOUS)
    sheet.band("learned", values, np.stack([policy(r, "gain") for r in groups], 1), "o", c=LEARNED)
    sheet.next(
        "Convergence, one step per update", "outer iteration", "worst parameter error", log=True
    )
    for value, runs in zip(values, groups, strict=True):
        _counted(sheet, f"λ_CE = {value}", policy_error(runs))

    grid = np.linspace(0, 2, 21)
    sheet.next("Undamped exact iteration", "λ_CE", "growth of an error per iteration")
    sheet.band("measured", grid, [exact_growth(value) for value in grid], "o-", c=LEARNED)
    sheet.band("stability limit", grid, np.ones_like(grid), "--", c=CONTINUOUS)
    sheet.next("Long against short inner loops", "λ_CE", "final variance error", log=True)
    for label, command in (
        ("20 steps per update", plan.undamped),
        ("1 step per update", plan.enhanced),
    ):
        errors = [metric(found[command(value)], "variance_error") for value in values]
        sheet.band(label, values, np.stack(errors, 1), "o-")
    sheet.next("Runs that converge", "λ_CE", "share of seeds")
    for label, command in (
        ("20 steps per update", plan.undamped),
        ("1 step per update", plan.enhanced),
    ):
        shares = [np.mean([r.result["converged"] for r in found[command(v)]]) for v in values]
        sheet.band(label, values, shares, "o-")
    sheet.save(stem)


def time_step(plan: Plan, found: Runs, stem: Path) -> None:
    """The learned gain as the time step shrinks."""
    groups, sheet = [found[plan.refined(steps)] for steps in plan.horizons], Sheet(1, 1, 5.2)
    exact = [runs[0].result["reference"] for runs in groups]
    sheet.next("The gain approaches the theorem's", "time steps N", "gain")
    sheet.band(
        "discrete equilibrium", plan.horizons, [e["discrete"]["gain"] for e in exact], c=DISCRETE
    )
    sheet.band(
        "the theorem", plan.horizons, [e["continuous"]["gain"] for e in exact], "--", c=CONTINUOUS
    )
    sheet.band(
        "learned", plan.horizons, np.stack([policy(r, "gain") for r in groups], 1), "o", c=LEARNED
    )
    sheet.save(stem)
