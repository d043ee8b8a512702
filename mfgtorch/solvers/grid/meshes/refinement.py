"""When to move the meshes: first to fit them to the crowds, and then to halve their cells.

The error of an answer is estimated by how much the last halving has changed it.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array
from mfgtorch.errors import NoEquilibriumError, RunawayError
from mfgtorch.population import MeshLaw
from mfgtorch.simulation import unbounded_payoff
from mfgtorch.solvers.grid.checks import check_reached, check_uncut
from mfgtorch.solvers.grid.distances import (
    awaits_finer_cells,
    crowd_distance,
    distance_in,
    unresolved,
)
from mfgtorch.solvers.grid.equilibrium.strategy import GridAnswer, Progress, Strategy
from mfgtorch.solvers.grid.horizon.base import Horizon
from mfgtorch.solvers.grid.laws import SiteLaws
from mfgtorch.solvers.grid.mdp import GridMDP
from mfgtorch.solvers.grid.meshes.fat_tails import fat_tails, lengthened, missed_mean, missed_share
from mfgtorch.solvers.grid.meshes.ranges import refitted
from mfgtorch.solvers.grid.meshes.survey import spilt, survey
from mfgtorch.solvers.grid.meshes.tracers import following, trace
from mfgtorch.solvers.grid.particles import plain_crowds
from mfgtorch.solvers.grid.population import GridPopulation
from mfgtorch.solvers.grid.reach import fits
from mfgtorch.solvers.grid.step.base import SearchEffort
from mfgtorch.solvers.grid.tuning import TUNING


class Coarser(NamedTuple):
    """One population's answer on the `mesh` before. Its `laws` are carried to the present one."""

    mesh: Mesh
    laws: SiteLaws
    masses: Array


@dataclass
class MeshRefinement:
    """Where the search for the meshes stands, and what is known of the error."""

    progress: Progress = Progress.MOVING
    residual: float = math.nan
    # What the next best response is to do.
    scan: bool = True
    stepwise: bool = True
    # The range.
    surveyed: bool = False  # whether the present meshes have been judged
    fitted: bool = False  # whether the meshes have ever been found to hold the crowds
    refits: dict[str, Mesh] = field(default_factory=dict)  # that would hold them better
    postponed: dict[str, Mesh] = field(default_factory=dict)  # and that can wait for a halving
    ranges: int = 0
    tightenings: int = 0
    escapes: int = 0  # meshes in a row at whose ends a stationary crowd has piled up
    is_lengthened: bool = False  # whether they have been continued into a fat tail
    # The error.
    is_kept: bool = False  # whether the strategy tells the meshes' error, so that they stay
    coarser: dict[str, Coarser] = field(default_factory=dict)
    change: float = math.nan  # of the answer, since the coarser meshes
    changes: list[float] = field(default_factory=list)  # at each halving so far
    flow_error: float = 0.0  # of the crowds, which the last halving has shown
    quadrature: float | None = None  # the change of the answer under twice the actions
    tail: float = 0.0  # the change of the answer and its mean, if the meshes had no ends

    @property
    def error(self) -> float | None:
        """The changes from the coarser meshes, fewer actions and longer tails, and the residual."""
        error = self.change + (self.quadrature or 0.0) + self.tail + self.residual
        return error if math.isfinite(error) else None

    def effort(self, mdp: GridMDP, tolerance: float) -> SearchEffort:
        """Return how hard the next best response is to look."""
        # Far from the equilibrium an exact best response would be wasted.
        residual = 1.0 if math.isnan(self.residual) else self.residual
        stepwise = self.stepwise
        if not mdp.stationary:
            change = min(max(TUNING.inexact * residual, TUNING.block_change), TUNING.inexact)
            # The cross-entropy's reward follows the values, which slows Newton's method.
            if mdp.first.entropy.cross_entropy:
                change = min(change, TUNING.inexact * residual * max(residual, 0.1))
                stepwise |= self.scan or math.isnan(self.residual)
        elif self.coarser:  # the crowd can react a hundredfold to what is left
            change = min(TUNING.improved * tolerance, TUNING.roughly)
        else:
            change = min(TUNING.improved * math.sqrt(tolerance), TUNING.roughly)
        return SearchEffort(
            change,
            self.scan,
            stepwise,
            within_cells=self.fitted,
            verify=self.scan and not self.stepwise,
        )

    def observe(self, strategy: Strategy, answer: GridAnswer, tolerance: float) -> None:
        """Note an iteration, and once it has come close see whether the meshes suit the crowds."""
        mdp = strategy.mdp
        residuals = strategy.residuals
        scanned = self.scan
        self.scan = self.stepwise = False
        self.residual = residuals[-1]
        own = strategy.mesh_error
        self.is_kept = own is not None
        self.change = self._change(strategy, answer) if own is None else own

        self.progress = strategy.progress(self._goal(strategy, tolerance))
        if self.progress is Progress.SETTLED and self._can_be_polished(strategy, tolerance):
            self.progress = Progress.MOVING
        moved_far = max(residuals) >= TUNING.rough
        if self.progress is Progress.SETTLED and self.changes and moved_far and not scanned:
            # A policy that has come a long way may have met optima that the last scan did not.
            self.scan = any(
                not each.model.action_space.choices for each in mdp.populations.values()
            )
            self.progress = Progress.MOVING if self.scan else self.progress
        if self.progress is not Progress.MOVING and self.coarser:
            # Over a finite horizon the crowd is no unknown, and only a gross error of it counts.
            self.flow_error = self._crowd_change(mdp, answer)
            if mdp.stationary or self.flow_error > TUNING.coarse_flow:
                self.change = max(self.change, self.flow_error)

        near = len(residuals) > 1 and self.residual < TUNING.rough
        waited = len(residuals) == TUNING.rough_iterations and not mdp.stationary
        # Far from the equilibrium, a stationary crowd may pile up at the end of any mesh.
        is_telling = not (self.surveyed or mdp.stationary)
        if not self.surveyed and (near or waited or self.progress is not Progress.MOVING):
            self.survey(mdp, answer, tighten=not self.change <= tolerance)
            self.surveyed = True
        elif (is_telling and _have_spilt(mdp, answer, TUNING.piled)) or (
            self.progress is not Progress.MOVING and _have_spilt(mdp, answer)
        ):
            self.survey(mdp, answer, tighten=False)
        if self.progress is Progress.SETTLED and not (self.refits or self.is_kept):
            self._follow_tails(strategy, answer, tolerance)

    def forget(self) -> None:
        """Go on with another temperature, at which no mesh has given an answer yet."""
        self.progress = Progress.MOVING
        self.surveyed = False
        self.coarser = {}
        self.change = math.nan
        self.quadrature = None

    def survey(self, mdp: GridMDP, answer: GridAnswer, tighten: bool = True) -> None:
        """Look for `refits`, or end a run whose crowd keeps leaving every mesh behind."""
        self.surveyed |= tighten
        tighten &= self.tightenings < TUNING.most_tightenings and not self.is_lengthened
        tighten &= len(self.changes) < (2 if mdp.stationary else 1)
        faced = answer.faced or answer.crowds(mdp)
        open_ended = [
            name
            for name, each in mdp.populations.items()
            if not all(a.periodic for a in each.mesh.section.axes)
        ]
        widened = self.ranges > self.tightenings
        refits = {name: _refit(faced[name], answer, name, tighten, widened) for name in open_ended}
        self.refits = {name: mesh for name, mesh in refits.items() if mesh}
        if mdp.stationary:
            self._check_escapes(mdp, answer)
            if not _have_spilt(mdp, answer):
                self._postpone(mdp)
        elif self._widens(mdp):
            self._check_growth(faced, answer)
        if self.refits and self.ranges >= TUNING.most_ranges:
            self.refits = {}
            self.progress = Progress.FAILED

    def outcome(self, mdp: GridMDP, tolerance: float, bar: float) -> str | None:
        """Return "tolerance" or "capacity" if no further mesh is to be tried.

        Once the error is within the `bar`, no costly mesh is.
        """
        if self.progress is Progress.MOVING or self.refits:
            return None
        if self.progress is Progress.FAILED:
            return "capacity"
        if self.quadrature is None:
            return None
        error = math.inf if self.error is None else self.error
        if error <= tolerance:
            return "tolerance"
        if self.is_kept:
            return "capacity"
        futile = len(self.changes) > 2 and self.change > TUNING.futile * self.changes[-2]
        populations = mdp.populations.values()
        # Where an action jumps, the change depends on where in a cell that happens to be.
        futile &= not any(
            p.resolution.multimodal and awaits_finer_cells(p.mesh) for p in populations
        )
        futile |= self.change < min(tolerance, (self.residual + self.tail) / 3)  # no fault of cells
        room = all(
            _has_room(each, each.resolution.nodes, needed=error > bar) for each in populations
        )
        return "capacity" if futile or not room or not mdp.has_lines else None

    def next_meshes(self, mdp: GridMDP) -> dict[str, Mesh]:
        """Return the refits if there are any, and else the halved meshes."""
        meshes = self.refits
        wider = self._widens(mdp)
        if meshes:
            self.ranges += 1
            self.tightenings += not wider
            self.fitted |= not wider
        else:
            own = {name: each.mesh for name, each in mdp.populations.items()}
            meshes = {name: mesh.finer() for name, mesh in (own | self.postponed).items()}
            self.changes = [*self.changes, self.change]
        self.scan = wider or not self.refits
        self.stepwise = wider
        self.refits = {}
        self.postponed = {}
        self.coarser = {}
        self.surveyed = False
        self.progress = Progress.MOVING
        self.change = math.nan
        return meshes

    def choose_nodes(self, mdp: GridMDP, answer: GridAnswer, tolerance: float) -> bool:
        """Double the actions of each window for as long as that changes the best response.

        Tell whether any have been doubled.
        """
        doubled = False
        self.fitted = True
        self.quadrature = 0.0
        effort = SearchEffort(TUNING.roughly if mdp.stationary else TUNING.block_change)
        for name, population in mdp.populations.items():
            resolution = population.resolution
            if not resolution.windows:
                continue
            horizon = (answer.faced or answer.crowds(mdp))[name]
            decision = answer.decisions[name]
            check_uncut(horizon, decision.laws)  # a law that is cut off never settles
            while True:
                fewer = replace(resolution)
                resolution.nodes = 2 * fewer.nodes - 1
                finer = mdp.best_responses({name: horizon}, {name: decision}, effort)[name].decision
                change = _change_of(population, finer.laws, decision.laws, answer.masses[name])
                more = 2 * resolution.nodes - 1
                if change < 0.1 * tolerance:
                    population.resolution = fewer
                    break
                decision = answer.decisions[name] = finer
                self.progress = Progress.MOVING
                doubled = True
                if more > TUNING.most_nodes or not _has_room(population, more):
                    break
            self.quadrature = max(self.quadrature, change)
        return doubled

    def _postpone(self, mdp: GridMDP) -> None:
        """Leave a slight widening to the next halving, whose cells are still all but halves."""
        for name, refit in list(self.refits.items()):
            old = mdp.populations[name].mesh
            axes = list(old.axes)
            shares = []  # of the new axes, that the old ones make up
            for i in old.lines:
                low = min(axes[i].low, refit.axes[i].low)
                high = max(axes[i].high, refit.axes[i].high)
                axes[i] = replace(axes[i], low=low, high=high)
                shares.append(old.axes[i].width / axes[i].width)
            if refit.reaches_beyond(old) and min(shares) > TUNING.slightly_wider:
                self.postponed[name] = Mesh(tuple(axes))
                del self.refits[name]

    def _widens(self, mdp: GridMDP) -> bool:
        refits = self.refits.items()
        return any(mesh.reaches_beyond(mdp.populations[name].mesh) for name, mesh in refits)

    def _follow_tails(self, strategy: Strategy, answer: GridAnswer, tolerance: float) -> None:
        """Measure what the meshes miss of any fat tails, and lengthen them once if that matters."""
        self.tail = 0.0
        for name, population in strategy.mdp.populations.items():
            masses = answer.masses[name]
            for tail in fat_tails(name, population, masses):
                # The result reports the mean, even if the game never reads it.
                missed = max(
                    missed_share(tail, strategy, answer), missed_mean(tail, population, masses)
                )
                self.tail += missed
                if missed > TUNING.settled * tolerance and not self.is_lengthened:
                    mesh = self.refits.get(name, population.mesh)
                    self.refits[name] = lengthened(tail, mesh, masses)
        self.is_lengthened |= bool(self.refits)

    def _goal(self, strategy: Strategy, tolerance: float) -> float:
        """Return the residual at which the present meshes have given their answer."""
        least = TUNING.settled * tolerance
        if self.is_kept:
            return max(least, tolerance - self.change, TUNING.outweighed * self.change)
        if not self.change > tolerance:
            return max(least, tolerance - self.change) if self.coarser else least
        # Finer cells are needed anyway. Where the crowd hardly reacts, the best response is much
        # closer to the equilibrium than its residual says.
        share = TUNING.outweighed if strategy.damping < TUNING.undamped else 1 / TUNING.outweighed
        return max(least, min(share * self.change, TUNING.rough if share > 1 else TUNING.rough / 5))

    def _can_be_polished(self, strategy: Strategy, tolerance: float) -> bool:
        """Tell whether a stationary answer is final and cheap, and its residual still falls fast.

        A transition that starts there would take any residual for a shock.
        """
        mdp = strategy.mdp
        if not (mdp.stationary and self.change <= tolerance and len(mdp.first.mesh.lines) <= 1):
            return False
        *earlier, last = strategy.residuals
        if len(earlier) < 2:  # a secant needs two points
            return last > TUNING.polished
        return TUNING.polished < last < min(earlier) / 3

    def _change(self, strategy: Strategy, answer: GridAnswer) -> float:
        """Return how far the laws and the prices have moved since the coarser meshes."""
        mdp = strategy.mdp
        changes = [strategy.market.change if strategy.market else 0.0]
        if not mdp.has_lines:  # nothing is rounded
            return changes[0]
        if not self.coarser:
            return math.nan
        for name, population in mdp.populations.items():
            laws = answer.behaviours[name].laws
            changes.append(
                _change_of(population, laws, self.coarser[name].laws, answer.masses[name])
            )
        return max(changes)

    def _crowd_change(self, mdp: GridMDP, answer: GridAnswer) -> float:
        changes = []
        for name, population in mdp.populations.items():
            space = population.model.state_space
            mesh, _, masses = self.coarser[name]
            own = MeshLaw.of(space, population.mesh, answer.masses[name])
            changes.append(crowd_distance(own, MeshLaw.of(space, mesh, masses)))
        return max(changes) / 3  # the step is of second order at least (Richardson)

    def _check_escapes(self, mdp: GridMDP, answer: GridAnswer) -> None:
        """End a run whose stationary crowd piles up at the ends of ever wider meshes."""
        piles = {
            name: spilt(each, answer.masses[name]).sum(0).max(initial=0)
            for name, each in mdp.populations.items()
        }
        name = max(piles, key=piles.__getitem__)
        self.escapes = self.escapes + 1 if piles[name] > TUNING.piled else 0
        if self.escapes > (TUNING.most_escapes if name in self.refits else 0):
            population = mdp.populations[name]
            ends = ", ".join(
                f"{axis.low:.3g} to {axis.high:.3g}" for axis in population.mesh.section.axes
            )
            chart = " (logarithms where Positive)" * bool(population.model.state_space.positive)
            evidence = (
                f"{piles[name]:.1%} of it still ends up at the edge of the range {ends}{chart}"
            )
            raise NoEquilibriumError.restless(name, evidence)

    def _check_growth(self, faced: dict[str, Horizon], answer: GridAnswer) -> None:
        """End a run whose crowd keeps outgrowing its mesh, and at once if ever more pays."""
        last = self.ranges >= TUNING.most_ranges
        widenings = self.ranges - self.tightenings + 1
        if widenings < TUNING.usual_ranges and not last:
            return
        for name, horizon in faced.items():
            if last:
                check_reached(horizon, answer.decisions[name], answer.masses[name])
            if last or unbounded_payoff(
                horizon.model, horizon.population.entropy, plain_crowds(horizon.flow)
            ):
                raise RunawayError("the crowd outgrows every range of the grid")


def _refit(
    horizon: Horizon, answer: GridAnswer, name: str, tighten: bool, widened: bool
) -> Mesh | None:
    """Return a mesh that holds one population better, if there is one.

    Masses cannot look beyond their mesh, nor tell where the game is singular or where those who
    leave have landed. Over a finite horizon simulated agents show that. They also keep a mesh that
    has been `widened` from being cut back to what has proved too narrow.
    """
    population = horizon.population
    model = population.model
    mesh = population.mesh
    laws = MeshLaw.of(model.state_space, mesh, answer.masses[name]).mass
    has_doors = model.exit is not None and model.exit.has_doors
    hidden = widened or model.support.edges or has_doors or "jump_sizes" in model.events.names
    if not model.stationary and (hidden or (spilt(population, laws) > TUNING.spill).any()):
        flow = horizon.flow
        crowds = [flow.crowd(row) for row in range(model.steps)]
        traces = trace(model, mesh, crowds, following(model, mesh, flow.behaviour.laws))
        return refitted(model, mesh, traces, tighten)
    behaviour = answer.decisions[name].behaviour._replace(laws=answer.behaviours[name].laws)
    traces, cramped = survey(population, laws, behaviour)
    return refitted(model, mesh, traces, tighten or cramped)


def _have_spilt(mdp: GridMDP, answer: GridAnswer, most: float = 100 * TUNING.spill) -> bool:
    """Tell whether more than the mass `most` lies at some open end of a mesh."""
    populations = mdp.populations.items()
    return any((spilt(each, answer.masses[name]) > most).any() for name, each in populations)


def _change_of(population: GridPopulation, laws: SiteLaws, other: SiteLaws, masses: Array) -> float:
    """Add what the cells cannot tell to the distance of two tables of laws."""
    sites = population.mesh.repeated(population.model.steps)
    hidden = unresolved(sites, laws, np.abs(masses[:-1]).ravel())
    return distance_in(population, laws, other, masses) + hidden


def _has_room(population: GridPopulation, nodes: int, needed: bool = True) -> bool:
    """Tell whether the cells can be halved, with `nodes` in any windows.

    Unless that is `needed`, it must also be cheap.
    """
    model = population.model
    finer = population.mesh.finer()
    usual = TUNING.usual_stationary_cells if model.stationary else TUNING.usual_cells
    if not needed and model.steps * finer.size * population.resolution.landings > usual:
        return False
    if (
        model.stationary
        and max(finer.section.shape, default=0) > TUNING.most_stationary_side[finer.rank - 1]
    ):
        return False
    return fits(model.game, finer, nodes if population.resolution.windows else 1)
