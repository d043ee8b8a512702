"""The equilibrium on a grid: find the range, then halve the cells until the answer stays put."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from mfgtorch.errors import DivergenceError
from mfgtorch.grid.conduct import Conduct
from mfgtorch.grid.iteration import Iteration
from mfgtorch.grid.ranges import MOST_RANGES, refitted
from mfgtorch.grid.reach import MOST_NODES, fits
from mfgtorch.grid.response import check_reached, check_uncut
from mfgtorch.grid.side import Side
from mfgtorch.values.mesh import Mesh

DEFAULT_TOLERANCES = {1: 0.003, 2: 0.02}  # by the number of state coordinates
_ROUGH, _ROUGH_ITERATIONS = 0.05, 12  # the residual at which a range is judged, and the wait for it
_MOST_TIGHTENINGS = 3
_PATIENCE = 8  # iterations without progress after which a small residual is taken for noise


class _SpentError(Exception):
    """The cap with this name has been reached."""


@dataclass
class Search:
    """Call `run`. Then `sides` hold the answer, and `error` estimates its relative error."""

    sides: Mapping[str, Side]  # one for each population
    tolerance: float
    most_iterations: int
    most_transitions: float
    watch: Callable[["Search"], None] | None = None  # called after each iteration
    residuals: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)  # after each iteration; NaN while unknown
    cells: int = 0  # summed over the best responses
    stopped_by: str = "tolerance"
    restless: bool = False  # whether the residual has stopped falling while it is large
    _change: float = math.nan  # from the last mesh but one to the last
    _quadrature: float = 0.0

    def __post_init__(self) -> None:
        self.iteration = Iteration(self.sides)

    @property
    def error(self) -> float | None:
        """The change from the coarser mesh and from fewer actions, plus the residual."""
        found = self._change + self._quadrature + self.residuals[-1]
        return found if math.isfinite(found) else None

    def run(self) -> None:
        with torch.no_grad(), np.errstate(all="ignore"):
            try:
                self._find_range()
                for side in self.sides.values():
                    check_uncut(side.replies, side.masses)  # a cut never settles
                self._find_nodes()
                self._refine()
            except _SpentError as cap:
                self.stopped_by = str(cap)
            for side in self.sides.values():
                check_reached(side.replies, side.masses)
                check_uncut(side.replies, side.masses)

    def _find_range(self) -> None:
        sides, tightenings = self.sides, 0
        for _ in range(MOST_RANGES):
            for count in range(_ROUGH_ITERATIONS):
                residual = self._iterate(scan=not count)
                if not count:
                    for side in sides.values():
                        side.responder.cool(side.laws, side.masses)
                elif residual < _ROUGH:
                    break
            meshes = self._refitted(tightenings < _MOST_TIGHTENINGS)
            if not meshes:
                return
            tightenings += any((m.width < sides[n].mesh.width).any() for n, m in meshes.items())
            self._check_caps()
            self.iteration.move_to(meshes)
        for side in sides.values():
            check_reached(side.replies, side.masses)
        raise DivergenceError("the crowd outgrows every range of the grid")

    def _find_nodes(self) -> None:
        """Double the actions of each window while that changes the best response."""
        self._respond(scan=False)
        changes, unsettled = {}, dict(self.sides)
        while unsettled:
            before = {name: (s.responder.nodes, s.response) for name, s in unsettled.items()}
            for side in unsettled.values():
                side.responder.nodes = 2 * side.responder.nodes - 1
            self._respond(scan=False)
            for name, (fewer, response) in before.items():
                side, more = self.sides[name], 4 * fewer - 3
                changes[name] = side.distance(response)
                if changes[name] < 0.1 * self.tolerance:
                    side.responder.nodes = fewer
                elif more <= MOST_NODES and fits(side.dynamics.game, 2 * side.mesh.cells, more):
                    continue
                del unsettled[name]
            self._quadrature = max(changes.values())
        self.iteration.unlink()

    def _refine(self) -> None:
        sides, coarser, ranges, changes = self.sides, None, 0, []
        while True:
            self._settle(coarser)
            if self.restless:
                raise _SpentError("capacity")
            meshes = self._refitted(tighten=False)
            if meshes and ranges < MOST_RANGES:
                coarser, ranges = None, ranges + 1
            elif (self.error or math.inf) <= self.tolerance:
                return
            else:
                coarser = {name: side.response for name, side in sides.items()}
                meshes = {
                    n: replace(side.mesh, cells=2 * side.mesh.cells) for n, side in sides.items()
                }
                changes.append(self._change)
                futile = len(changes) > 3 and changes[-1] > 0.7 * changes[-3]
                room = (
                    fits(s.dynamics.game, 2 * s.mesh.cells, s.responder.nodes)
                    for s in sides.values()
                )
                if futile or not all(room):
                    raise _SpentError("capacity")
            self._check_caps()
            self.iteration.move_to(meshes)

    def _refitted(self, tighten: bool) -> dict[str, Mesh]:
        """Better meshes, for the populations that need one."""
        found = {n: refitted(side.mesh, side.masses, tighten) for n, side in self.sides.items()}
        return {name: mesh for name, mesh in found.items() if mesh}

    def _settle(self, coarser: Mapping[str, Conduct] | None) -> None:
        """Iterate until the residual is small, also after a scan, or has stopped falling."""
        first, goal, sides = len(self.residuals), 0.1 * self.tolerance, self.sides.values()
        # In the plane a scan is too costly to repeat.
        scan = coarser is None or all(side.mesh.dim == 1 for side in sides)
        known = all(side.responder.rivalled for side in sides)
        while True:
            residual = self._iterate(scan, coarser)
            mine = self.residuals[first:]
            wait = _PATIENCE * (1 if residual < _ROUGH else 8)
            stalled = len(mine) >= 2 * wait and min(mine[-wait:]) > 0.7 * min(mine[:-wait])
            # A conduct that has come a long way may have met optima that the first scan did not.
            done = residual < goal or stalled
            if done and (scan or known or max(mine) < _ROUGH):
                self.restless = min(mine[-wait:]) > _ROUGH
                return
            scan, known = done, all(side.responder.rivalled for side in sides)

    def _iterate(self, scan: bool, coarser: Mapping[str, Conduct] | None = None) -> float:
        self._respond(scan)
        changes = (self.sides[name].distance(other) for name, other in (coarser or {}).items())
        self._change = max(changes, default=math.nan)
        self.residuals.append(self.iteration.advance())
        self.errors.append(self.error or math.nan)
        if self.watch:
            self.watch(self)
        return self.residuals[-1]

    def _respond(self, scan: bool) -> None:
        if all(side.replies for side in self.sides.values()):
            self._check_caps()
        self.iteration.respond(scan)
        self.cells += sum(side.mesh.size for side in self.sides.values())

    def _check_caps(self) -> None:
        if len(self.residuals) >= self.most_iterations:
            raise _SpentError("outer_iterations")
        if self.cells * next(iter(self.sides.values())).dynamics.game.N >= self.most_transitions:
            raise _SpentError("max_transitions")
