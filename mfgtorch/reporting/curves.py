"""What the pictures of an answer draw, and how they label it."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from mfgtorch.arrays import Array, as_array
from mfgtorch.population import MeanField
from mfgtorch.reporting.plotting import finish, widen
from mfgtorch.reporting.rulers import Ruler
from mfgtorch.reporting.sections import Along, Sections
from mfgtorch.spaces import Names

TAIL = 1e-3  # of a crowd, beyond which nothing is drawn
DENSITY, _VALUE, _EXPLORATION = "Density", "Value", "Exploration (standard deviation)"
MEAN = "Mean"  # the first word of an action's title
_MOST_ACTIONS, _MOST_PRICES = 5, 6  # that get a panel, or a curve, each


def tables_of(sections: Sections, step: int, along: Along) -> dict[str, Array]:
    """Return what is drawn, by its title. That is the first two action coordinates at most."""
    tables, counts = (
        {DENSITY: sections.density(step, along)[0]},
        sections.policy.layout.action_counts,
    )
    mean, sd = (part[0] for part in sections.laws(step, along))
    if len(counts) == 1 and counts[0] <= _MOST_ACTIONS:
        probs = sections.probabilities(step, along)[0]
        name = sections.names.action(0, "u")
        shown = range(counts[0] == 2, counts[0])
        tables |= {f"Probability of {name} = {index}": probs[..., index] for index in shown}
    else:
        rows = torch.from_numpy(mean).flatten(0, -2)
        mean = as_array(sections.policy.layout.action_space.unwrapped(rows)).reshape(mean.shape)
        for index in range(min(mean.shape[-1], 2)):
            unnamed = "action" if mean.shape[-1] == 1 else f"action u{index}"
            tables[mean_title(sections.names, index, unnamed)] = mean[..., index]
    tables[_VALUE] = sections.value(step, along)[0]
    return tables | ({_EXPLORATION: sd[..., 0]} if sections.exploring and not counts else {})


def mean_title(names: Names, index: int = 0, unnamed: str = "action") -> str:
    """Make the title of a panel that shows the mean of one of the action's coordinates."""
    return f"{MEAN} {names.action(index, unnamed)}"


def joined(*parts: str) -> str:
    """Make a title of those `parts` that are not empty."""
    return ", ".join(filter(None, parts))


def scale_axis(axes: Axes, letter: str, ruler: Ruler) -> None:
    """Give a positive coordinate a logarithmic axis, with a few plain labels."""
    if ruler.logarithmic:
        axes.set(**{f"{letter}scale": "log"})
        axis, decades = getattr(axes, f"{letter}axis"), (ruler.high - ruler.low) / np.log(10)
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2.5 else (1,)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def draw_prices(
    axes: Axes, flow: MeanField, delta: float, names: Names, errors: Array | None = None
) -> None:
    """Draw the prices over time, within any `errors`."""
    assert flow.price is not None
    prices = as_array(flow.price).T
    times = delta * np.arange(prices.shape[1])
    for market, path in enumerate(prices[:_MOST_PRICES]):
        label = names.price(market, f"market {market}" * (len(prices) > 1))
        (curve,) = axes.plot(times, path, ".-", ms=3, label=label)
        if errors is not None:
            low, high = path - errors[:, market], path + errors[:, market]
            axes.fill_between(times, low, high, color=curve.get_color(), alpha=0.25, lw=0)
    widen(axes)
    finish(axes, "Prices" if errors is None else "Prices, within their errors", "time", "")
