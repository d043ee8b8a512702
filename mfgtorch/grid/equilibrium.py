"""The equilibrium on a grid: find the range, then halve the cells until the answer stays put."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from mfgtorch.entropy import Entropy
from mfgtorch.errors import DivergenceError
from mfgtorch.grid.conduct import Conduct
from mfgtorch.grid.iteration import Iteration
from mfgtorch.grid.ranges import MOST_RANGES, Start, refitted
from mfgtorch.grid.reach import FIRST_NODES, MOST_NODES, fits
from mfgtorch.grid.response import Responder, check_reached, check_uncut
from mfgtorch.simulation.dynamics import Dynamics

DEFAULT_TOLERANCES = {1: 0.003, 2: 0.02}  # by the number of state coordinates
_ROUGH, _ROUGH_ITERATIONS = 0.05, 12  # the residual at which a range is judged, and the wait for it
_MOST_TIGHTENINGS = 3
_PATIENCE = 8  # iterations without progress after which a small residual is taken for noise


class _SpentError(Exception):
    """The cap with this name has been reached."""


@dataclass
class Search:
    """Call `run`. Then `iteration` holds the answer, and `error` estimates its relative error."""

    dynamics: Dynamics
    entropy: Entropy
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
        game, start = self.dynamics.game, Start(self.dynamics)
        responder = Responder(self.dynamics, self.entropy.lambda_se, FIRST_NODES[game.action_dim])
        self.iteration = Iteration(start, self.entropy, responder, start.scouting_mesh())

    @property
    def error(self) -> float | None:
        """The change from the coarser mesh and from fewer actions, plus the residual."""
        found = self._change + self._quadrature + self.residuals[-1]
        return found if math.isfinite(found) else None

    def run(self) -> None:
        with torch.no_grad(), np.errstate(all="ignore"):
            try:
                self._find_range()
                check_uncut(self.iteration.replies, self.iteration.masses)  # a cut never settles
                self._find_nodes()
                self._refine()
            except _SpentError as cap:
                self.stopped_by = str(cap)
            iteration = self.iteration
            check_reached(iteration.replies, iteration.masses)
            check_uncut(iteration.replies, iteration.masses)

    def _find_range(self) -> None:
        iteration, tightenings = self.iteration, 0
        for _ in range(MOST_RANGES):
            for count in range(_ROUGH_ITERATIONS):
                residual = self._iterate(scan=not count)
                if not count:
                    iteration.responder.cool(iteration.laws, iteration.masses)
                elif residual < _ROUGH:
                    break
            mesh = refitted(iteration.mesh, iteration.masses, tightenings < _MOST_TIGHTENINGS)
            if mesh is None:
                return
            tightenings += bool((mesh.width < iteration.mesh.width).any())
            self._check_caps()
            iteration.move_to(mesh)
        check_reached(iteration.replies, iteration.masses)
        raise DivergenceError("the crowd outgrows every range of the grid")

    def _find_nodes(self) -> None:
        """Double the actions of each window while that changes the best response."""
        iteration, responder = self.iteration, self.iteration.responder
        self._respond(scan=False)
        while True:
            fewer, response = responder.nodes, iteration.response
            responder.nodes = 2 * fewer - 1
            self._respond(scan=False)
            self._quadrature = self._distance(response)
            if self._quadrature < 0.1 * self.tolerance:
                responder.nodes = fewer
                break
            more = 2 * responder.nodes - 1
            if more > MOST_NODES or not fits(self.dynamics.game, 2 * iteration.mesh.cells, more):
                break
        iteration.unlink()

    def _refine(self) -> None:
        iteration, coarser, ranges, changes = self.iteration, None, 0, []
        while True:
            self._settle(coarser)
            if self.restless:
                raise _SpentError("capacity")
            mesh = refitted(iteration.mesh, iteration.masses, tighten=False)
            if mesh is not None and ranges < MOST_RANGES:
                coarser, ranges = None, ranges + 1
            elif (self.error or math.inf) <= self.tolerance:
                return
            else:
                coarser = iteration.response
                mesh = replace(iteration.mesh, cells=2 * iteration.mesh.cells)
                changes.append(self._change)
                futile = len(changes) > 3 and changes[-1] > 0.7 * changes[-3]
                if futile or not fits(self.dynamics.game, mesh.cells, iteration.responder.nodes):
                    raise _SpentError("capacity")
            self._check_caps()
            iteration.move_to(mesh)

    def _settle(self, coarser: Conduct | None) -> None:
        """Iterate until the residual is small, also after a scan, or has stopped falling."""
        first, goal = len(self.residuals), 0.1 * self.tolerance
        scan = coarser is None or self.iteration.mesh.dim == 1  # in the plane it is too costly
        known = self.iteration.responder.rivalled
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
            scan, known = done, self.iteration.responder.rivalled

    def _iterate(self, scan: bool, coarser: Conduct | None = None) -> float:
        self._respond(scan)
        self._change = math.nan if coarser is None else self._distance(coarser)
        self.residuals.append(self.iteration.advance())
        self.errors.append(self.error or math.nan)
        if self.watch:
            self.watch(self)
        return self.residuals[-1]

    def _respond(self, scan: bool) -> None:
        if self.iteration.replies:
            self._check_caps()
        self.iteration.respond(scan)
        self.cells += self.iteration.mesh.size

    def _distance(self, other: Conduct) -> float:
        iteration = self.iteration
        return iteration.response.distance(other, iteration.masses, self.entropy.total > 0)

    def _check_caps(self) -> None:
        if len(self.residuals) >= self.most_iterations:
            raise _SpentError("outer_iterations")
        if self.cells * self.dynamics.game.N >= self.most_transitions:
            raise _SpentError("max_transitions")
