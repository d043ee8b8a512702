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

from mfgtorch.analysis.parameters import Nudges, Parameters
from mfgtorch.arrays import like
from mfgtorch.errors import GameError, NotDifferentiableError
from mfgtorch.model import defines
from mfgtorch.model.faults import title_of
from mfgtorch.population import MeshLaw
from mfgtorch.randomness import even_normal
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.linear.best_response import BestResponseMap
from mfgtorch.solvers.grid.linear.stability import disturbance
from mfgtorch.solvers.grid.particles import actions_of

REACH = 0.03  # of a parameter or of the crowd, over which a jump is looked for
_AGENTS = 2048
_GROUPS = 4  # of tensors, which are probed apart so that a weak one is not drowned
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

    def unseen(self, parameters: Parameters, nudges: Nudges) -> str | None:
        """Name a function whose change under small `nudges` autograd misses."""
        leaves = [parameters.leaves[index] for index in nudges]
        with torch.enable_grad(), parameters.taping():
            here = self.values()
        with parameters.nudged(nudges):
            above = self.values()
        with parameters.nudged(nudges, -1.0):
            below = self.values()
        rounding = max(torch.finfo(leaf.dtype).eps for leaf in leaves)

        for title, value in here.items():
            change = _finite(above[title] - below[title]) / 2
            if not change.any():
                continue
            slopes: Sequence[Tensor | None] = [None] * len(leaves)
            if value.requires_grad:
                slopes = torch.autograd.grad(value, leaves, change.sign(), True, allow_unused=True)
            pairs = zip(slopes, nudges.values(), strict=True)
            seen = sum(float((slope * nudge).sum()) for slope, nudge in pairs if slope is not None)
            whole = float(change.abs().sum())
            slack = _MISSED * whole + max(_LEVEL, rounding) * float(
                _finite(value.detach()).abs().sum()
            )
            if abs(seen - whole) > slack:
                return title
        return None

    def jumping(self, values_at: Callable[[float], Values]) -> str | None:
        """Name a function that jumps somewhere between `values_at` 0 and at 1."""
        with suppress(GameError):  # the game need not be defined so far away
            first, middle, last = map(values_at, (0.0, 0.5, 1.0))
            for title in first:
                if _jumps(values_at, title, first[title], middle[title], last[title]):
                    return title
        return None


def check_smooth(probe: Probe, parameters: Parameters, response: BestResponseMap) -> None:
    """Refuse a game whose functions hide a parameter from autograd, or jump with one."""

    def unseen(indices: Sequence[int]) -> str | None:
        rounding = max(torch.finfo(parameters.tensors[index].dtype).eps for index in indices)
        return probe.unseen(parameters, parameters.direction(indices, rounding**0.4))

    def jumping(indices: Sequence[int]) -> str | None:
        nudges = parameters.direction(indices, REACH)

        def values_at(share: float) -> Values:
            with parameters.nudged(nudges, share):
                return probe.values()

        return probe.jumping(values_at)

    taped = parameters.taped
    for group in range(min(len(taped), _GROUPS)):
        if found := _culprit(unseen, parameters, taped[group::_GROUPS]):
            raise NotDifferentiableError(
                f"{found[0]} reads {found[1]} where autograd cannot follow, as through NumPy, "
                "math, float() or torch.tensor; use torch's functions on it, and torch.stack"
            )

    mdp, belief = response.mdp, response.belief
    if not mdp.has_lines:  # no small change takes a threshold past a finite state
        return
    found = _culprit(jumping, parameters, taped)
    changes = disturbance(mdp, belief)
    title = probe.jumping(lambda s: probe.values(belief.moved(changes, s * REACH).faced_in(mdp)))
    if found or title:
        title, mover = found or (title, "the crowd")
        raise NotDifferentiableError(
            f"{title} jumps at a place that {mover} moves, which autograd cannot see; smooth the "
            "comparison, as by a sigmoid"
        )


def _culprit(
    fault: Callable[[Sequence[int]], str | None], parameters: Parameters, indices: Sequence[int]
) -> tuple[str, str] | None:
    """Name the function in which some tensors have a `fault`, and the first that has it alone."""
    if not (indices and (shared := fault(indices))):
        return None
    for index in indices:
        if own := fault([index]):
            return own, parameters.name(index)
    return shared, "a parameter"


def _jumps(
    values_at: Callable[[float], Values], title: str, first: Tensor, middle: Tensor, last: Tensor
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
        low, high = places[side : side + 2]
        places = [low, (low + high) / 2, high]
        between = values_at(places[1])[title].flatten()[entry]
        values = [values[side], float(between), values[side + 1]]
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
    found: dict[str, Tensor | float] = {}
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
