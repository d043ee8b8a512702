"""When to move the mesh: first to find the crowd's range, then to halve the cells."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from mfgtorch.approximation import Mesh
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.ranges import refitted
from mfgtorch.solvers.grid.reach import fits
from mfgtorch.solvers.grid.tuning import TUNING

GridPopulations = Mapping[str, GridPopulation]


@dataclass
class MeshRefinement:
    """Where the search for a mesh stands, and what is known of the error."""

    ranging: bool = True  # whether the range is still being sought
    residuals: list[float] = field(default_factory=list)  # on the present meshes
    settled: bool = False  # whether more iterations on them would be wasted
    restless: bool = False  # whether the residual has stopped falling while it is large
    scan: bool = True  # whether the next best response looks for other optima
    ranges: int = 0
    tightenings: int = 0
    change: float = math.nan  # of the answer, since the coarser meshes
    changes: list[float] = field(default_factory=list)  # at each halving so far
    quadrature: float = 0.0  # the change of the answer under twice the actions

    @property
    def error(self) -> float | None:
        """The change from the coarser mesh and from fewer actions, plus the residual."""
        error = self.change + self.quadrature + self.residuals[-1]
        return error if math.isfinite(error) else None

    def observe(self, residual: float, tolerance: float, scanning: bool) -> None:
        """Note an iteration. If `scanning`, it has looked for other optima in any case."""
        self.residuals = residuals = [*self.residuals, residual]
        if self.ranging:
            rough = len(residuals) > 1 and residual < TUNING.rough
            self.settled, self.scan = rough or len(residuals) == TUNING.rough_iterations, False
            return
        wait = TUNING.patience * (1 if residual < TUNING.rough else 8)
        recent = min(residuals[-wait:])
        stalled = len(residuals) >= 2 * wait and recent > 0.7 * min(residuals[:-wait])
        done = residual < 0.1 * tolerance or stalled
        # A policy that has come a long way may have met optima that the first scan did not.
        self.settled = done and (self.scan or scanning or max(residuals) < TUNING.rough)
        self.restless, self.scan = self.settled and recent > TUNING.rough, done

    def outcome(self, populations: GridPopulations, tolerance: float) -> str | None:
        """Return "tolerance" or "capacity" if no further mesh is to be tried."""
        if self.ranging or not self.settled or (not self.restless and self._refits(populations)):
            return None
        if not self.restless and (self.error or math.inf) <= tolerance:
            return "tolerance"
        futile = len(self.changes) > 2 and self.change > 0.7 * self.changes[-2]
        room = all(
            fits(p.model.game, 2 * p.mesh.cells, p.resolution.nodes) for p in populations.values()
        )
        return "capacity" if self.restless or futile or not room else None

    def advance(self, populations: GridPopulations) -> dict[str, Mesh]:
        """Choose the next meshes after a settled iteration, or none if the range is found."""
        meshes = self._refits(populations)
        halving = not (meshes or self.ranging)
        for population in populations.values():
            population.coarser = population.response if halving else None
        if halving:
            meshes = {n: replace(p.mesh, cells=2 * p.mesh.cells) for n, p in populations.items()}
            self.changes = [*self.changes, self.change]
        elif meshes:
            pairs = [(mesh, populations[name].mesh) for name, mesh in meshes.items()]
            self.tightenings += any((new.width < old.width).any() for new, old in pairs)
            self.ranges += 1
        else:
            self.ranging, self.ranges = False, 0
        # In the plane a scan is too costly to repeat on each finer mesh.
        self.scan = not halving or all(mesh.dim == 1 for mesh in meshes.values())
        self.residuals, self.settled = [], False
        return meshes

    def choose_nodes(
        self, populations: GridPopulations, tolerance: float, respond: Callable[[], None]
    ) -> None:
        """Double the actions of each window for as long as that changes the best response."""
        respond()
        changes, unsettled = {}, dict(populations)
        while unsettled:
            before = {name: (p.resolution.nodes, p.response) for name, p in unsettled.items()}
            for population in unsettled.values():
                population.resolution.nodes = 2 * population.resolution.nodes - 1
            respond()
            for name, (fewer, response) in before.items():
                population, more = populations[name], 4 * fewer - 3
                changes[name] = population.distance(response)
                room = fits(population.model.game, 2 * population.mesh.cells, more)
                if changes[name] < 0.1 * tolerance:
                    population.resolution.nodes = fewer
                elif more <= TUNING.most_nodes and room:
                    continue
                del unsettled[name]
        self.quadrature = max(changes.values())

    def _refits(self, populations: GridPopulations) -> dict[str, Mesh]:
        """Return better ranges, for the populations that need one."""
        if not self.ranging and self.ranges >= TUNING.most_ranges:
            return {}
        tighten = self.ranging and self.tightenings < TUNING.most_tightenings
        meshes = {name: refitted(p.mesh, p.masses, tighten) for name, p in populations.items()}
        return {name: mesh for name, mesh in meshes.items() if mesh}
