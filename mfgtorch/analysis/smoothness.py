"""Whether autograd sees all that a game makes of its parameters and of the crowd.

The game is called at the quantiles of its crowd, under the actions that they take. So a fault
counts by how many agents meet it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.analysis.parameters import nudged, substituting
from mfgtorch.arrays import like
from mfgtorch.errors import GameError
from mfgtorch.model import defines
from mfgtorch.model.faults import title_of
from mfgtorch.population import MeshLaw
from mfgtorch.randomness import even_normal
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.particles import actions_of

REACH = 0.03  # of a parameter or of the crowd, over which a jump is looked for
_AGENTS = 2048
_MISSED = 0.01  # the share of a change that autograd may miss, as it does at a kink
_HALVINGS = 8  # that a jump outlasts
_SHRINKING = 0.75  # the most that is left of a smooth change after a halving
_LEVEL = 1e-10  # of a value
_ROUNDING = 1e-5  # of single precision

Values = dict[str, Tensor]  # by the title of the function that has returned them


class _Sample(NamedTuple):
    """Agents of one step, with the states [1, n, d] and the actions [1, n, k]."""

    row: int
    x: Tensor
    u: Tensor


class Probe:
    """Calls each population's functions in a middle step of its `horizons`, and at both ends."""

    def __init__(self, horizons: Horizons) -> None:
        self.horizons = horizons
        self.samples = {name: _sample(horizon.flow) for name, horizon in horizons.items()}

    def values(self, horizons: Horizons | None = None, entering: bool = True) -> Values:
        """Call the game in other crowds, or in its own. Who is `entering` may be left out."""
        found: Values = {}
        for name, horizon in (horizons or self.horizons).items():
            own = _called(horizon.flow, self.samples[name])
            own |= _entering(horizon.flow) if entering else {}
            game = horizon.model.game
            found |= {f"{name} {title_of(game, key)}".lstrip(): own[key].double() for key in own}
        return found

    def unseen(self, tensors: Sequence[Tensor], nudges: Sequence[Tensor]) -> str | None:
        """Name a function whose change under small `nudges` of the `tensors` autograd misses."""
        leaves = [each if each.is_leaf else each.detach().requires_grad_() for each in tensors]
        with torch.enable_grad(), substituting(tensors, leaves):
            here = self.values()
        with nudged(tensors, nudges, 1.0):
            there = self.values()

        for title, value in here.items():
            change = _finite(there[title] - value.detach())
            if not change.any():
                continue
            slopes: Sequence[Tensor | None] = [None] * len(leaves)
            if value.requires_grad:
                slopes = torch.autograd.grad(value, leaves, change.sign(), True, allow_unused=True)
            pairs = zip(slopes, nudges, strict=True)
            seen = sum(float((slope * nudge).sum()) for slope, nudge in pairs if slope is not None)
            whole = float(change.abs().sum())
            # A function that is level to first order changes by the square of the nudge.
            slack = _MISSED * whole + _LEVEL * float(_finite(value.detach()).abs().sum())
            if abs(seen - whole) > slack:
                return title
        return None

    def jumping(self, values_at: Callable[[float], Values]) -> str | None:
        """Name a function that jumps somewhere between `values_at` 0 and at 1."""
        with suppress(GameError):  # the game need not be defined so far away
            first, middle, last = map(values_at, (0.0, 0.5, 1.0))
            for title in first:
                if _jumps(lambda at, title=title: values_at(at)[title], *(
                    each[title] for each in (first, middle, last)
                )):  # fmt: skip
                    return title
        return None

    def jumping_with(self, tensors: Sequence[Tensor], nudges: Sequence[Tensor]) -> str | None:
        """Name a function that jumps as the `tensors` move by the `nudges`."""

        def values_at(share: float) -> Values:
            with nudged(tensors, nudges, share):
                return self.values()

        return self.jumping(values_at)


def _jumps(
    values_at: Callable[[float], Tensor], first: Tensor, middle: Tensor, last: Tensor
) -> bool:
    """Follow by bisection the entry whose change is the most uneven."""
    halves = _finite(middle - first).flatten(), _finite(last - middle).flatten()
    uneven = (halves[0] - halves[1]).abs()
    uneven = uneven * (uneven > 0.5 * torch.maximum(*(half.abs() for half in halves)))
    entry = int(uneven.argmax())
    if not uneven[entry] > _ROUNDING * _finite(first).abs().max():
        return False

    places = [0.0, 0.5, 1.0]
    values = [float(each.flatten()[entry]) for each in (first, middle, last)]
    before = 0.0
    for _ in range(_HALVINGS):
        changes = np.abs(np.diff(values))
        side = int(changes.argmax())
        if not changes[side] > _SHRINKING * before:
            return False
        before = changes[side]
        places = np.linspace(*places[side : side + 2], 3).tolist()
        values = [values[side], float(values_at(places[1]).flatten()[entry]), values[side + 1]]
    return True


def _sample(flow: Flow) -> _Sample:
    row = (len(flow.steps) - 1) // 2
    x = MeshLaw(flow.law.space, flow.mesh, flow.law.mass[row]).particles(_AGENTS)
    taken = actions_of(flow, row, x)
    if choices := taken["choices"]:
        return _Sample(row, x, choices.at(even_normal(_AGENTS, flow.model.action_dim)[None]))
    return _Sample(row, x, taken["draws"].chunk(2, -1)[0])


def _called(flow: Flow, sample: _Sample) -> Values:
    model = flow.model
    calls = model.calls
    row, x, u = sample
    t = flow.times[row]
    crowd = flow.crowd(row)
    found = {}
    with calls.allowing():
        steered = ["running_reward", *model.events.names]
        steered += [] if model.state_space.all_finite else ["drift", "diffusion"]
        found |= {name: calls(name, t, x, u, crowd) for name in steered}
    if calls.varying_bounds:
        ends = calls("action_bounds", t, x, None, crowd)
        found["action_bounds"] = torch.stack(torch.broadcast_tensors(*ends))
    for name in ("exits", "exit_reward"):
        if defines(model.game, name):
            with suppress(GameError):  # the latter need be defined only where agents leave
                found[name] = calls(name, t + model.delta, x, None, crowd)
    if model.price_box:
        found["excess_demand"] = calls.excess_demand(t, crowd, taped=True)
    if not model.stationary:
        found["terminal_reward"] = calls.terminal_reward(x, flow.crowd(len(flow.steps)))
    return {name: like(x, value) for name, value in found.items()}


def _entering(flow: Flow) -> Values:
    model = flow.model
    z = even_normal(_AGENTS, model.initial_dim)[None]
    found = {"initial": model.calls.initial(z)}
    if defines(model.game, "entrants"):
        found["entrants"] = model.calls("entrants", None, z, None, flow.crowd(0))
    return found


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0, 0, 0)
