"""When to move the mesh: first to find the crowd's range, then to halve the cells."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from mfgtorch.approximation import Mesh
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.ranges import outgrown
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

    def observe(self, residual: float, tolerance: float, populations: GridPopulations) -> None:
        """Note an iteration, and once it has settled see whether the meshes hold the crowds."""
        self.residuals = residuals = [*self.residuals, residual]
        scanned, self.scan = self.scan, False
        if self.ranging:
            rough = len(residuals) > 1 and residual < TUNING.rough
            spilt = any(outgrown(p.model, p.mesh, p.masses) for p in populations.values())
            self.settled = rough or len(residuals) == TUNING.rough_iterations
        else:
            wait = TUNING.patience * (1 if residual < TUNING.rough else TUNING.long_patience)
            recent, spilt = min(residuals[-wait:]), False
            stalled = len(residuals) >= 2 * wait and recent > 0.7 * min(residuals[:-wait])
            coarse = TUNING.outweighed * self.change if self.change > tolerance else 0.0
            small = max(TUNING.settled * tolerance, min(coarse, TUNING.rough / 5))
            done = residual < small or stalled
            # A policy that has come a long way may have met optima that the first scan did not.
            self.settled = done and (scanned or not self.changes or max(residuals) < TUNING.rough)
            self.restless = self.settled and recent > TUNING.rough
            self.scan = done and not self.settled
        for population in populations.values():
            population.refit = None
            # Once the cells have been halved, the crowd moves too little to need another look.
            if (self.settled or spilt) and self.ranges < TUNING.most_ranges and not self._halved:
                population.look_for_refit(
                    self.settled and self.tightenings < TUNING.most_tightenings
                )
        self.settled |= any(population.refit for population in populations.values())

    def outcome(self, populations: GridPopulations, tolerance: float, bar: float) -> str | None:
        """Return "tolerance" or "capacity" if no further mesh is to be tried.

        Once the error is within the `bar`, no costly mesh is.
        """
        refits = any(population.refit for population in populations.values())
        if self.ranging or not self.settled or (refits and not self.restless):
            return None
        if not self.restless and (self.error or math.inf) <= tolerance:
            return "tolerance"
        futile = len(self.changes) > 2 and self.change > TUNING.futile * self.changes[-2]
        room = all(
            _has_room(population, population.resolution.nodes)
            for population in populations.values()
        )
        cells = max(p.model.steps * p.mesh.finer().size for p in populations.values())
        room &= cells <= TUNING.usual_cells or (self.error or math.inf) > bar
        return "capacity" if self.restless or futile or not room else None

    def advance(self, populations: GridPopulations) -> dict[str, Mesh]:
        """Choose the next meshes after a settled iteration."""
        meshes = {name: p.refit for name, p in populations.items() if p.refit}
        halving = not (meshes or self.ranging)
        for population in populations.values():
            population.coarser = population.response if halving else None
        if halving:
            meshes = {name: population.mesh.finer() for name, population in populations.items()}
            self.changes = [*self.changes, self.change]
        else:
            wider = any(
                mesh.reaches_beyond(populations[name].mesh) for name, mesh in meshes.items()
            )
            self.ranging &= wider
            self.ranges += bool(meshes)
            self.tightenings += bool(meshes) and not wider
        # The crowd is all but final once the cells are first halved, and so are the optima.
        self.residuals, self.settled, self.scan = [], False, halving and len(self.changes) == 1
        return meshes

    @property
    def _halved(self) -> bool:
        return (
            bool(self.changes) and self.residuals[0] < TUNING.rough and math.isfinite(self.change)
        )

    def choose_nodes(
        self, populations: GridPopulations, tolerance: float, respond: Callable[[], None]
    ) -> None:
        """Double the actions of each window for as long as that changes the best response."""
        changes, unsettled = {}, {n: p for n, p in populations.items() if p.resolution.windows}
        while unsettled:
            before = {name: (p.resolution.nodes, p.response) for name, p in unsettled.items()}
            for population in unsettled.values():
                population.resolution.nodes = 2 * population.resolution.nodes - 1
            respond()
            for name, (fewer, response) in before.items():
                population, more = populations[name], 4 * fewer - 3
                changes[name] = population.distance(response)
                room = _has_room(population, more)
                if changes[name] < 0.1 * tolerance:
                    population.resolution.nodes = fewer
                elif more <= TUNING.most_nodes and room:
                    continue
                del unsettled[name]
        self.quadrature = max(changes.values(), default=0.0)


def _has_room(population: GridPopulation, nodes: int) -> bool:
    """Tell whether the population's cells can be halved, with `nodes` in any windows."""
    nodes = nodes if population.resolution.windows else 1
    return fits(population.model.game, population.mesh.finer(), nodes)
