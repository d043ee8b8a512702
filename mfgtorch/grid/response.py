"""The best response to a flow on a mesh, from the last step to the first."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from mfgtorch.entropy import Entropy
from mfgtorch.errors import DivergenceError, NoBestResponseError
from mfgtorch.grid.actions import Moments
from mfgtorch.grid.crowd import GridCrowd
from mfgtorch.grid.decision import Decision, Laws
from mfgtorch.grid.flow import Flow
from mfgtorch.grid.roughness import correction
from mfgtorch.grid.stage import Move, Stage
from mfgtorch.simulation.dynamics import Dynamics
from mfgtorch.values.mesh import Array, Index, Mask, Mesh, product
from mfgtorch.values.transition import Surface

Bonus = Callable[[Array], Array]
_FAINT_SD = 2e-3  # of the laws that stand in for pure actions, relative to the actions
_STRAY = 1e-4  # the mass that may stand where there is no best response
_UNCUT = 3.5  # the deviations of a law within which the game must be defined
_BONUS_REACH = 9.0  # of the table of a bonus, in deviations of the crowd's actions


class Reply(NamedTuple):
    """One step of a best response. Cells without one have the laws of their nearest neighbours."""

    stage: Stage
    later: Surface  # the next step's value
    laws: Laws
    value: Array
    undefined: Mask
    unbounded: Mask


class Tolls(Protocol):
    """A planner's, as tables for a `Stage`."""

    def final(self) -> Array: ...

    def toll(self, stage: Stage, later: Surface) -> Array: ...


@dataclass
class Responder:
    """Finds best responses, with `nodes` actions on an axis.

    Without a temperature the best laws are points. Very narrow laws stand in for them.
    """

    dynamics: Dynamics
    entropy: Entropy
    nodes: int
    rivalled: bool = False  # whether some step has had several optima
    heat: float = field(init=False)

    def __post_init__(self) -> None:
        self.heat = self.entropy.lambda_se or 1e-6

    def replies(
        self,
        flow: Flow,
        starts: Sequence[Laws],
        bonus: Callable[[Stage, Surface], Bonus] | None,
        scan: bool,
        tolls: Tolls | None = None,
        level: Callable[[Stage, Surface, Laws], float] | None = None,
    ) -> Iterator[Reply]:
        """The steps in reverse. Each search begins at `starts`, or else at the next step's laws.

        `level` gives the constant that a `bonus` has left out.
        """
        dynamics, mesh, crowds, last = self.dynamics, flow.mesh, flow.crowds, len(flow.grounds)
        idle, still = (
            Moments.idle(dynamics.game.action_dim, mesh.size, dynamics.box),
            0 * mesh.points,
        )
        laws = Laws.near(
            idle, Move.single(still, np.zeros((mesh.dim + dynamics.covariance.full, 1)))
        )
        value = _terminal(Stage(dynamics, last, crowds[-1]), starts[-1] if starts else laws)
        value = value + tolls.final() if tolls else value
        for step in reversed(range(last)):
            stretch, later = self.heat + self.entropy.lambda_ce, flow.grounds[step].worth(value)
            stage = Stage(dynamics, step, crowds[step], stretch=stretch)
            if tolls:
                stage = replace(stage, toll=tolls.toll(stage, later))
            if bonus:
                stage = replace(stage, bonus=bonus(stage, later))
            decision = Decision(stage, later, self.heat, self.entropy.lambda_se, self.nodes)
            laws = decision.solve(
                mesh.points, starts[step] if starts else laws, scan or self.rivalled
            )
            self.rivalled |= decision.rivalled
            known, unbounded = np.isfinite(laws.worth), laws.worth == np.inf
            if not known.any():
                if not unbounded.any():
                    stage.blame(mesh.points, idle.mean, idle.variance)
                raise _fault(step, bool(unbounded.any()), "every state")
            if not known.all():
                laws = Laws(*(mesh.filled(part, known) for part in laws))
            within = correction(
                mesh, laws.reward, partial(_reward, stage, laws), _quiet(stage, laws)
            )
            value = dynamics.delta * (
                laws.worth + within + (level(stage, later, laws) if level else 0)
            )
            yield Reply(stage, later, laws, value, ~known & ~unbounded, unbounded)

    def cool(self, laws: Sequence[Laws], masses: Array) -> None:
        """Without a temperature, fit the stand-ins' width to the actions in `laws`."""
        if self.entropy.total:
            return
        size, spread = (
            sum(
                float((part @ np.abs(mass)).sum())
                for part, mass in zip(parts, masses, strict=False)
            )
            for parts in ([law.action**2 for law in laws], [law.spread for law in laws])
        )
        ratio = _FAINT_SD * math.sqrt(size / spread)
        if not 1 / 3 < ratio < 3 and ratio > 1e-9:
            self.heat *= min(max(ratio, 1e-3), 1e3) ** 1.5


def check_reached(replies: Sequence[Reply], masses: Array) -> None:
    """Refuse a flow that reaches cells without a best response."""
    for reply, mass in zip(replies, masses, strict=False):
        for cells, unbounded in ((reply.unbounded, True), (reply.undefined, False)):
            if mass[cells].sum() > _STRAY:
                cell, laws = [np.argmax(mass * cells)], reply.laws
                place = reply.stage.crowd.mesh.points[:, cell]
                if not unbounded:
                    reply.stage.blame(place, laws.mean[:, cell], laws.variance[:, cell])
                state = ", ".join(f"{x:.4g}" for x in place[:, 0])
                raise _fault(
                    reply.stage.step, unbounded, f"the state [{state}], which agents reach"
                )
    last = replies[-1].stage
    end = Stage(last.dynamics, last.step + 1, last.crowd.carrying(masses[-1]))
    _check_terminal(end, np.isfinite(end.terminal(end.crowd.mesh.points)), _STRAY)


def check_uncut(replies: Sequence[Reply], masses: Array) -> None:
    """Refuse laws that a NaN cuts off. The search takes it for an action that is forbidden."""
    for reply, mass in zip(replies, masses, strict=False):
        cells = mass > 1e-2 * mass.max()
        laws, x = reply.laws.among(cells), reply.stage.crowd.mesh.points[:, cells]
        for axis in np.concatenate([np.eye(len(laws.mean)), -np.eye(len(laws.mean))]):
            u = laws.mean + _UNCUT * axis[:, None] * np.sqrt(laws.variance)
            reply.stage.check_actions(x, u.clip(laws.low, laws.high))


def _check_terminal(stage: Stage, known: Mask, most: float) -> None:
    """Refuse a terminal reward that is not `known` for more than the share `most` of the crowd."""
    lost = stage.crowd.mass * ~known
    if lost.sum() > most:
        place = stage.crowd.mesh.points[:, [np.argmax(lost)]]
        with stage.dynamics.calls.strictly():
            stage.terminal(place)
        raise DivergenceError("terminal_reward is not finite at the states that agents reach")


def tabulated(crowd: GridCrowd, nodes: int, function: Callable[[Array], Array]) -> Bonus:
    """A costly `function` of actions [k, m], from its table around the actions of `crowd`."""
    centre, spread = crowd.free
    half = _BONUS_REACH * np.sqrt(spread)
    mesh = Mesh(centre - half, centre + half, 2 * nodes if len(centre) == 1 else nodes + 3)
    table = function(product(list(mesh.axes)))
    known = np.isfinite(table)
    surface = Surface(mesh, table if known.all() else mesh.filled(table, known), cautious=False)
    return lambda u: surface.value(u, np.zeros_like(centre))


def _quiet(stage: Stage, laws: Laws) -> bool:
    """Whether one step's noise is less than a cell along some axis."""
    variance = stage.dynamics.delta * laws.square[: len(laws.drift)].max((1, 2))
    return bool((variance < stage.crowd.mesh.width[:, 0] ** 2).any())


def _terminal(stage: Stage, before: Laws) -> Array:
    mesh = stage.crowd.mesh
    value = stage.terminal(mesh.points)
    known = np.isfinite(value)
    if not known.all():
        _check_terminal(stage, known, 0.5)
        value = mesh.filled(value, known)
    return value + correction(mesh, value, lambda x, _: stage.terminal(x), _quiet(stage, before))


def _reward(stage: Stage, laws: Laws, x: Array, cells: Index) -> Array:
    return replace(stage, bonus=None, toll=None).tables(x, laws.mean[:, None, cells]).reward


def _fault(step: int, unbounded: bool, where: str) -> DivergenceError:
    if unbounded:
        return NoBestResponseError.at(f"in step {step}, at {where},")
    return DivergenceError(f"in step {step} the game is not finite at {where}")
