"""A result in a few lines: its verdict and its main figures, as text and as HTML."""

import html
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from mfgtorch.equilibrium import Prices
from mfgtorch.policies import Layout
from mfgtorch.spaces import Names
from mfgtorch.spelling import in_python

if TYPE_CHECKING:
    from mfgtorch.reporting.result import Extrapolation, Result

_LIMITS = {
    "policy_class": "the policy class",
    "noise": "noise",
    "budget": "the budget",
    "population": "a population that does not settle",
    "time_step": "the time step",
}
_MOST_POPULATIONS = 6
UNSTABLE = "best responses lead away from it after any disturbance; mfg.equilibria looks for others"
_STABILITY = {True: "; stable", False: f"; NOT stable: {UNSTABLE}", None: ""}


def verdict(result: "Result") -> str:
    """Say in one line whether to trust the run, and which entropy it has solved for."""
    entropy = _entropy(result.config)
    if result.status != "finished":
        return f"NOT converged: {result.status} ({entropy})"
    estimate = "unavailable" if result.error_estimate is None else f"{result.error_estimate:.2%}"
    effort = f"{result.outer_iterations} outer iterations"
    if result.solver not in ("grid", "algorithm"):
        effort += f", {result.trajectories:,} trajectories, {result.total_trajectories:,} in all"
    figures = f"error estimate {estimate} ({entropy}; {effort})"
    if result.converged:
        return f"converged: {figures}{_STABILITY[result.stable]}"
    return f"NOT converged: {figures}; {limitation(result)}"


def limitation(result: "Result") -> str:
    """Say what has kept a finished run from converging, and what to change."""
    return f"limited by {_LIMITS[result.limited_by or 'budget']}: {result.remedy}"


def _entropy(config: Mapping[str, Any]) -> str:
    shannon = f"lambda_se={config['lambda_se']:g}"
    kind = config["entropy"]
    if isinstance(kind, Mapping):
        return str(kind["_target_"]).rpartition(".")[2]
    if kind == "kl":
        return f"relative entropy, {shannon}"
    if kind == "tsallis":
        return f"Tsallis entropy, {shannon}, q={config['q']:g}"
    if config["lambda_ce"]:
        return f"enhanced entropy, {shannon}, lambda_ce={config['lambda_ce']:g}"
    if config["lambda_se"]:
        return f"Shannon entropy, {shannon}"
    return "no entropy"


def extrapolated(limit: "Extrapolation", layout: Layout) -> str:
    """Say in one line how an answer in continuous time was found."""
    order = "" if limit.order is None else f", of order {limit.order:.2f}"
    errors = (
        f"{limit.time_step_error:.2%} from the step and {limit.solver_error:.2%} from the solver"
    )
    clocks = f"N = {', '.join(map(str, limit.steps))}"
    if layout.dt is not None:
        clocks = f"dt = {', '.join(f'{layout.dt / steps:g}' for steps in limit.steps)}"
    return f"from {clocks}{order}; errors {errors}"


def clock(layout: Layout) -> str:
    """Say how a game's time passes."""
    return f"N = {layout.steps}" if layout.dt is None else f"stationary, dt = {layout.dt:g}"


def price_lines(prices: Prices | None, names: Names) -> dict[str, str]:
    """Describe each market's price, or its path, with the largest error and excess demand."""
    lines = {}
    for market, path in enumerate(prices.value.T if prices else ()):
        assert prices is not None
        text = f"{path[0]:.6g}" + f" at first and {path[-1]:.6g} at last" * (len(path) > 1)
        text += "" if prices.error is None else f", within {prices.error[:, market].max():.2g}"
        excess = f"the excess demand is at most {abs(prices.excess[:, market]).max():.2g}"
        title = "price" + f" {market}" * (prices.value.shape[1] > 1)
        if name := names.price(market, ""):  # by itself it could be another line's title
            title = f"price ({name})"
        lines[title] = f"{text}; {excess}"
    return lines


def as_text(result: "Result") -> str:
    """Return the verdict, and a line for each of the main figures."""
    lines = [f"  {name}: {text}" for name, text in _figures(result).items()]
    return "\n".join([f"Result, {in_python(verdict(result))}", *lines])


def as_html(result: "Result") -> str:
    """Return the same as a table."""
    rows = "".join(
        f'<tr><th style="text-align:left">{html.escape(name)}</th>'
        f'<td style="text-align:left">{html.escape(text)}</td></tr>'
        for name, text in _figures(result).items()
    )
    colour = "#009E73" if result.converged else "#D55E00"
    state, _, rest = html.escape(in_python(verdict(result))).partition(":")
    heading = f'<p><strong style="color:{colour}">{state}</strong>:{rest}</p>'
    # These classes keep MathJax from reading a $ in a user's name.
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}<table>{rows}</table></div>'


def _figures(result: "Result") -> dict[str, str]:
    game = str(result.config["model"]["_target_"]).rpartition(".")[2]
    figures = {"game": f"{game}, {clock(result.policy.layout)}", "solver": result.solver}
    if result.extrapolation:
        figures["continuous time"] = extrapolated(result.extrapolation, result.policy.layout)
    figures |= price_lines(result.prices, result.policy.layout.names)
    numbers: dict[str, object] = {"gain": result.gain, "value": result.metrics.value}
    for name, part in list(result.populations.items())[:_MOST_POPULATIONS]:
        numbers[f"value for {name}"] = part.metrics.value
    numbers["price of anarchy"] = result.price_of_anarchy
    figures |= {name: f"{n:.6g}" for name, n in numbers.items() if isinstance(n, float)}
    exact, estimate = result.metrics.exploitability, result.exploitability_estimate
    if exact is not None:
        figures["exploitability"] = "unbounded" if exact == math.inf else f"{exact:.3g}"
    elif estimate:
        figures["exploitability"] = f"{estimate.estimate:.3g}, estimated"
    if result.skipped:
        figures["skipped"] = ", ".join(result.skipped)
    return figures | ({"run folder": str(result.run_dir)} if result.run_dir else {})
