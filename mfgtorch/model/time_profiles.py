"""How a game's functions vary between the times at which its steps call them.

Levels that halve the step share their times, so all of them can miss a short event and still
agree. The functions themselves are therefore sampled far more finely than any level does.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from mfgtorch.arrays import Array, Index, Mask, spaced_steps
from mfgtorch.model.model import Model
from mfgtorch.model.time_probes import (
    ACTIONS,
    LARGEST,
    TimeProbe,
    is_matrix,
    probing_states,
    timed_functions,
)
from mfgtorch.population import Crowd, MeanField, States

POINTWISE = ("exits", "exit_reward", "jump_sizes")  # functions that have no mean
PARTS = 4  # of a step, which are the steps of the third level
_SAMPLES, _EACH_PART = 2**13, 4  # over the horizon, and at least in each of those parts
_TRACED, _MOST_DATES = 16, 128  # steps in which the `dates` are sought, and how many are kept
_BESIDE = 0.25 ** np.arange(6, 20)  # the distances of further samples from a date, in horizons
_MARGIN = 2e-6  # in horizons, by which a jump may miss a step's end, as in int(t + 1e-9)
# A departure from the chord of a part that no smooth function has: as a share of the range in a
# step nearby, of the largest range in any step, and of the function's size.
_SHARP, _FAINT, _ROUNDING = 0.15, 1e-3, 1e-6
_RESOLVING, _RESOLVING_POINTWISE = 3, 12  # the steps within a feature that resolve it
_NOTICEABLE = 0.05  # the height of a short feature, beside the function's range
_EXACT = 2e-4  # the share of a function's area that may lie between two samples
_ROUNDS, _MOST_HALVED = 40, 256


@dataclass(frozen=True)
class Profile:
    """The function `name` at increasing `times`, as `values` [times, probes].

    The probes run over crowds and states, and last over the actions.
    """

    name: str
    times: Array
    values: Array
    horizon: float

    @cached_property
    def ranges(self) -> Array:
        """How far each probe varies over the horizon."""
        return np.asarray(np.ptp(self.values, axis=0))

    @cached_property
    def edges(self) -> Array:
        """The ends of the intervals for which the samples stand, [times + 1]."""
        return np.r_[0.0, (self.times[1:] + self.times[:-1]) / 2, self.horizon]

    def nearest(self, times: Array) -> Array:
        """Return the values of the samples that are nearest to `times`."""
        return np.asarray(self.values[np.searchsorted(self.edges[1:-1], times)])

    def steps_of(self, steps: int) -> Index:
        """Return the one of so many `steps` in which each sample lies."""
        return (self.times * (steps / self.horizon)).astype(np.intp)

    def short_part(self, steps: int) -> Array:
        """Return by how much each sample departs from a running median, [times, probes].

        That median keeps all that is monotone, a plain switch too, and drops what is too short for
        so many `steps`.
        """
        reach = 2 * (_RESOLVING_POINTWISE if self.name in POINTWISE else _RESOLVING)
        middles = (np.arange(2 * steps) + 0.5) * (self.horizon / (2 * steps))
        rows = np.pad(np.searchsorted(self.edges[1:-1], middles), reach + 1, "symmetric")
        places, numbers = np.unique(np.searchsorted(middles, self.times), return_inverse=True)
        windows = sliding_window_view(rows, 2 * reach + 1)

        def medians(places: Index) -> Array:
            blocks = np.array_split(windows[places], len(places) // 256 + 1)
            return np.concatenate([np.sort(self.values[block], 1)[:, reach] for block in blocks])

        before, after = medians(places), medians(places + 1)
        low, high = np.minimum(before, after)[numbers], np.maximum(before, after)[numbers]
        return np.asarray(self.values - self.values.clip(low, high))

    def within_steps(self, steps: int) -> Array:
        """Return by how much each sample departs from the mean of its one of so many `steps`."""
        lengths = np.diff(self.edges)[:, None]
        _, firsts, numbers = np.unique(self.steps_of(steps), return_index=True, return_inverse=True)
        means = np.add.reduceat(lengths * self.values, firsts) / np.add.reduceat(lengths, firsts)
        return np.asarray(self.values - means[numbers])

    def marked(self, part: Array, steps: int) -> Mask:
        """Tell in which of so many `steps` a `part` of the values is noticeable."""
        noticeable = (np.abs(part) > _NOTICEABLE * self.ranges).any(1)
        return np.bincount(self.steps_of(steps)[noticeable], minlength=steps) > 0


def without_common_part(model: Model, name: str, values: Array) -> Array:
    """Subtract from `values` [times, probes] any part that matters only by its integral over time.

    That is a reward that all actions earn, and a drift or a noise that all states share.
    """
    space = model.state_space
    if name == "running_reward":
        by_state = values.reshape(len(values), -1, ACTIONS)
        return (by_state - by_state[..., :1]).reshape(values.shape)
    # A sudden move would pass through a wall or an exit, and is no shift of a logarithm.
    free = not (space.walls or space.positive or model.has_exits)
    if free and (name == "drift" or (name == "diffusion" and not is_matrix(model, name))):
        return values - values[:, :1]
    return values


@torch.no_grad()
def rough_profiles(model: Model, flow: MeanField) -> list[Profile]:
    """Sample each function that jumps within a step of `flow`, or changes too fast for one."""
    if model.stationary:
        return []
    states, profiles = probing_states(model, flow), []
    for name in timed_functions(model, flow[0]):
        dates = _dates(model, name, states, flow)
        if dates is None:
            continue
        times = [_times_in(model, step, dates) for step in range(model.steps)]
        probes = [TimeProbe(model, name, states, crowd) for crowd in flow.crowds[:-1]]
        rough = _roughness(model, probes, times)
        if rough.max() > 1:
            everywhere = np.unique(np.concatenate(times))
            profiles.append(_refined(_representatives(probes, rough), everywhere))
    return profiles


def _representatives(probes: Sequence[TimeProbe], rough: Array) -> list[TimeProbe]:
    """Choose the roughest step's probe, and others that show how a feature reads the crowd."""
    worst = int(rough.argmax())
    others = np.flatnonzero(rough > 1) if (rough > 1).sum() > 1 else np.arange(len(rough))
    first, second = probes[worst], probes[others[np.abs(others - worst).argmax()]]
    if first.name not in ("drift", "diffusion"):
        return [first, second]
    # The feature itself moves the crowd, which a flow that has missed it does not show.
    return [first, second, replace(first, crowd=_displaced(first.model, first.crowd))]


def _displaced(model: Model, crowd: Crowd) -> Crowd:
    space = model.state_space
    x = space.clamp(space.wrap(space.snap(1.1 * crowd.particles + 0.1)))
    moved = crowd.moved(States.within(space, x, crowd.step, alive=crowd.alive))
    return replace(moved, actions=crowd.actions + 0.1, action_mean=crowd.action_mean + 0.1)


def _dates(model: Model, name: str, states: torch.Tensor, flow: MeanField) -> Array | None:
    """Collect the times that the function tests for, or return None if it never reads the time."""
    found = []
    for step in spaced_steps(model.steps - 1, _TRACED):
        probe = TimeProbe(model, name, states, flow[step])
        # A test for a window's end may be made only once its start has passed.
        found.append(probe.dates((step + 0.998) * model.delta, 1e-3 * model.delta))
    dates = [each for each in found if each is not None]
    if not dates:
        return None
    horizon = model.steps * model.delta
    shares = np.unique((np.concatenate(dates) / horizon).round(11))
    shares = shares[(shares >= 0) & (shares <= 1)]
    return horizon * shares[:: max(-(-len(shares) // _MOST_DATES), 1)]


def _times_in(model: Model, step: int, dates: Array) -> Array:
    """Choose where to sample one step. The times are uneven, or a period could hide in them."""
    horizon, delta = model.steps * model.delta, model.delta
    count = max(_SAMPLES // model.steps, PARTS * _EACH_PART)
    numbers = np.arange(step * count, (step + 1) * count)
    spread = (numbers + 0.25 + 0.5 * (numbers * math.sqrt(2) % 1)) * (delta / count)
    beside = dates[:, None] + horizon * np.r_[-_BESIDE, 0, _BESIDE]
    margin = _MARGIN * horizon
    times = np.r_[spread, beside.ravel(), _knots(model, step)]
    inside = np.abs(times - (step + 0.5) * delta) < delta / 2 + 1.001 * margin
    return np.unique(times[inside & (times > 0) & (times < horizon * (1 - _BESIDE[-1]))])


def _knots(model: Model, step: int) -> Array:
    """Return the ends of a step's parts, with one on either side of each end of a half."""
    horizon = model.steps * model.delta
    margin = _MARGIN * horizon
    ends = (step + np.linspace(0, 1, PARTS + 1)) * model.delta
    halves = ends[:: PARTS // 2]
    knots = np.r_[halves - margin, halves + margin, np.setdiff1d(ends, halves)]
    return np.unique(knots.clip(margin, horizon - margin))


def _departures(times: Array, values: Array, knots: Array, margin: float) -> Array:
    """Return how far each sample lies from the chord between the `knots` on its two sides.

    Between two that are a `margin` from a half's end, any value in between will do. All finer
    levels have a step that begins there, so they are right about a jump.
    """
    after = np.searchsorted(knots, times).clip(1, len(knots) - 1)
    start, end = knots[after - 1], knots[after]
    at_knots = values[np.searchsorted(times, knots)]
    first, last = at_knots[after - 1], at_knots[after]
    share = ((times - start) / (end - start)).clip(0, 1)[:, None]
    usual = first + share * (last - first)
    free = end - start < 3 * margin
    usual[free] = values[free].clip(np.minimum(first, last)[free], np.maximum(first, last)[free])
    return np.asarray(np.abs(values - usual))


def _roughness(model: Model, probes: Sequence[TimeProbe], times: Sequence[Array]) -> Array:
    """Divide each step's largest departure from the chords of its parts by what is smooth."""
    gaps, ranges, sizes = [], [], []
    margin = _MARGIN * model.steps * model.delta
    for step, (probe, own) in enumerate(zip(probes, times, strict=True)):
        values = probe.over(own)
        gaps.append(np.fmax.reduce(_departures(own, values, _knots(model, step), margin)))
        within = values[np.abs(own / model.delta - step - 0.5) < 0.5 - margin / model.delta]
        ranges.append(np.fmax.reduce(within) - np.fmin.reduce(within))
        sizes.append(np.fmax.reduce(np.abs(values)))
    spans = np.nan_to_num(ranges)
    nearby = maximum_filter1d(spans, 3, axis=0)  # so that a kink is no jump
    smooth = _SHARP * nearby + _FAINT * spans.max(0) + _ROUNDING * np.array(sizes)
    return np.asarray(np.nan_to_num(gaps / (smooth + 1e-300)).max(1))


def _refined(probes: Sequence[TimeProbe], times: Array) -> Profile:
    """Sample at `times`, and then halve the intervals in which much of the area is unknown."""
    values = np.concatenate([probe.over(times) for probe in probes], 1)
    # What is not finite, or has raised, counts as a plain jump to just beyond all other values.
    finite = values[np.abs(values) < LARGEST]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    room = (high - low) or 1.0

    def tamed(values: Array) -> Array:
        beyond = np.where(values > 0, high + room, low - room)
        return np.where(np.abs(values) < LARGEST, values, beyond)

    values = tamed(values)
    units = np.ptp(values, axis=0) + 1e-300  # each probe counts by its own range
    heights = (np.abs(values - np.median(values[::16], 0)) / units).mean(1)
    area = np.diff(times) @ (heights[1:] + heights[:-1]) / 2
    found = [(times, values)]
    start, end, first, last = times[:-1], times[1:], values[:-1], values[1:]
    for _ in range(_ROUNDS):
        unknown = (np.abs(last - first) / units).mean(1) * (end - start)
        halved = np.argsort(-unknown, kind="stable")[:_MOST_HALVED]
        halved = halved[unknown[halved] > _EXACT * area]
        if not len(halved):
            break
        middle = (start[halved] + end[halved]) / 2
        between = tamed(np.concatenate([probe.over(middle) for probe in probes], 1))
        found.append((middle, between))
        start, end = np.r_[start[halved], middle], np.r_[middle, end[halved]]
        first, last = np.r_[first[halved], between], np.r_[between, last[halved]]
    times, values = map(np.concatenate, zip(*found, strict=True))
    order, model = times.argsort(), probes[0].model
    return Profile(probes[0].name, times[order], values[order], model.steps * model.delta)
