"""A game whose rough functions are their means over each step, by a few calls within it."""

import copy
import functools
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from mfgtorch.arrays import like
from mfgtorch.games import Coefficients, delta_of
from mfgtorch.model.model import Model
from mfgtorch.model.time_probes import allowed_at, as_variance, is_matrix
from mfgtorch.model.time_profiles import PARTS, POINTWISE, Profile, without_common_part

Nodes = list[tuple[float, float]]  # times within a step, and their weights in its mean

_CLOSE = 0.05  # to a step's mean, in its mean deviations, for the value at its middle to serve
_MOST_PROBES = 64  # whose means a step's nodes must have


def averaged_game(game: Any, model: Model, profiles: list[Profile]) -> Any:
    """Return a copy of `game`, whose rough functions are their means over each step."""
    profiles = [profile for profile in profiles if profile.name not in POINTWISE]
    if not profiles:
        return game
    nodes = _arranged(_nodes(profiles, game.N), model, profiles)
    twin = copy.copy(game)
    names = [profile.name for profile in profiles]
    bounded = "action_bounds" in names
    for name in names + ["relaxed"] * model.dynamics.closed_form:
        mean = _mean_of(game, name, nodes, is_matrix(model, name), bounded)
        object.__setattr__(twin, name, mean)
    return twin


def _nodes(profiles: list[Profile], steps: int) -> list[Nodes]:
    """Find the nodes of each of so many `steps`. All functions share them, and so stay in step."""
    horizon = profiles[0].horizon
    times = np.unique(np.concatenate([profile.times for profile in profiles]))
    columns = []
    for profile in profiles:
        ranges = profile.ranges
        varying = np.flatnonzero(ranges > 1e-9 * np.abs(profile.values).max(0))
        varying = varying[:: max(-(-len(varying) // _MOST_PROBES), 1)]
        columns.append(profile.nearest(times)[:, varying] / ranges[varying])
    joint = Profile("", times, np.concatenate(columns, 1), horizon)
    ends = np.linspace(0, horizon, steps + 1)
    return [_quadrature(joint, start, end) for start, end in pairwise(ends)]


def _quadrature(profile: Profile, start: float, end: float) -> Nodes:
    """Choose a few times whose mix has every probe's mean from `start` to `end`.

    By Carathéodory's theorem a mix of one more than the probes' rank does, and non-negative least
    squares finds such a one.
    """
    first = int(np.searchsorted(profile.edges, start, "right")) - 1
    last = int(np.searchsorted(profile.edges, end))
    times, values = profile.times[first:last], profile.values[first:last]
    shares = np.diff(profile.edges[first : last + 1].clip(start, end)) / (end - start)
    gaps = values - shares @ values
    deviation = (shares @ np.abs(gaps)).max(initial=0.0)
    middle = np.abs(times - (start + end) / 2).argmin()
    if np.abs(gaps[middle]).max(initial=0.0) <= _CLOSE * deviation + 1e-14:
        return [(float(times[middle]), 1.0)]
    system = np.r_[gaps.T / np.abs(gaps).max(), np.ones((1, len(times)))]
    weights = nnls(system, np.eye(len(system))[-1], maxiter=30 * sum(system.shape))[0]
    weights /= weights.sum()
    return [(float(times[node]), float(weights[node])) for node in np.flatnonzero(weights)]


def _arranged(nodes: list[Nodes], model: Model, profiles: list[Profile]) -> list[Nodes]:
    """Swap neighbouring steps' `nodes`, for the sake of the answer at the game's own times.

    The step that begins there must offer the choice of that instant, even if a switch follows at
    once. And it must not pay what comes just after, since no action is rewarded by its own step's
    states. A swap keeps all areas, and moves the rest of the answer by the order of a step.
    """
    nodes, stride, parts = list(nodes), len(nodes) // model.steps, PARTS * model.steps
    short = np.any([each.marked(each.short_part(parts), parts) for each in profiles], 0)

    def distance(mix: Nodes, time: float) -> float:
        """Measure how far the choice that `mix` offers is from that just after `time`."""
        times, weights = map(np.array, zip(*mix, strict=True))
        gaps = []
        for each in profiles:
            instant = each.values[np.searchsorted(each.times, time)]
            gap = without_common_part(
                model, each.name, (weights @ each.nearest(times) - instant)[None]
            )
            gaps.append(np.abs(gap).max() / (each.ranges.max() + 1e-300))
        return round(max(gaps), 9)

    for own in range(model.steps):
        step, time = own * stride, own * model.delta
        other = step + 1
        if not short[PARTS * own]:
            distances = {each: distance(nodes[each], time) for each in (step + 1, step)}
            if step:  # only a switch within the step is reason to take from the one before
                distances[step - 1] = 2 * distance(nodes[step - 1], time)
            other = min(distances, key=distances.__getitem__)
        nodes[step], nodes[other] = nodes[other], nodes[step]
    return nodes


def _mean_of(
    game: Any, name: str, nodes: list[Nodes], matrix: bool, bounded: bool
) -> Callable[..., Any]:
    """Return the function `name` as its mean over a step. If `bounded`, each node has bounds."""
    function, delta = getattr(game, name), delta_of(game)

    def at(time: Tensor, arguments: tuple[Any, ...]) -> Any:
        if bounded and len(arguments) == 3 and isinstance(arguments[1], Tensor):
            x, u, crowd = arguments
            arguments = (x, allowed_at(game, time, x, u, crowd), crowd)
        return function(time, *arguments)

    @functools.wraps(function)
    def mean(t: Tensor, *arguments: Any) -> Any:
        times, weights = zip(*nodes[min(round(float(t) / delta), len(nodes) - 1)], strict=True)
        values = [at(t.new_tensor(time), arguments) for time in times]
        if len(values) == 1:
            return values[0]

        def mixed(parts: Any, noise: bool = False) -> Tensor:
            terms = [
                as_variance(like(t, part), matrix) if noise else like(t, part) for part in parts
            ]
            total = functools.reduce(torch.add, map(torch.mul, terms, weights))
            return total.sign() * (total.abs() + 1e-300).sqrt() if noise else total

        if name == "relaxed":
            drifts, noises, rewards = zip(*values, strict=True)
            return Coefficients(mixed(drifts), mixed(noises, noise=True), mixed(rewards))
        if name == "action_bounds":
            return tuple(map(mixed, zip(*values, strict=True)))
        return mixed(values, noise=name.endswith("diffusion"))

    return mean
