"""The best law of real actions at every site: the nearest optimum, and then any better one."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from mfgtorch.approximation import Levels, Mesh, cartesian
from mfgtorch.arrays import Array, Index
from mfgtorch.solvers.grid.jumps import jumps_in
from mfgtorch.solvers.grid.laws import DensityLaws, PointLaws, mapped
from mfgtorch.solvers.grid.population import Resolution
from mfgtorch.solvers.grid.search.circles import within_one_turn
from mfgtorch.solvers.grid.search.densities import best_law, with_volumes
from mfgtorch.solvers.grid.search.normal import normal_laws
from mfgtorch.solvers.grid.search.points import best_points, integrands_on
from mfgtorch.solvers.grid.search.problem import Optima, Precision, StepProblem, chunks
from mfgtorch.solvers.grid.search.windows import WindowSearch
from mfgtorch.solvers.grid.step.integrands import GameTable, Sites
from mfgtorch.solvers.grid.tuning import TUNING

if TYPE_CHECKING:
    from mfgtorch.solvers.grid.step.mesh_step import MeshStep


@dataclass
class Search:
    """Solves `problem` by the cheapest method that is right for each site.

    `leapt` tells whether a scan has found a better optimum.
    """

    problem: StepProblem
    resolution: Resolution
    precision: Precision
    leapt: bool = False

    def solve(self, start: Optima, scan: bool) -> Optima:
        """Find the optima that lie next to `start`, or with `scan` the best of all."""
        step = self.problem.step
        if step.model.action_space.periods and self.problem.exploring:
            self.problem, start = within_one_turn(self.problem, start)
        optima = self.nearest(step.sites, start)
        # A site without a law has nothing to climb from.
        lost = (optima.objective == -np.inf) & (start.objective > -np.inf)
        if (scan or lost.any()) and np.isfinite(optima.objective).any():
            self._scan(optima, everywhere=scan)

        if scan or (self.resolution.multimodal and not self.precision.hasty):
            self._hand_over(optima, TUNING.handovers[scan])
        return optima

    def nearest(self, sites: Sites, start: Optima, lost: bool = False) -> Optima:
        """Climb from `start`. A law that is `lost` may lie anywhere in its window."""
        resolution = self.resolution
        if not resolution.quadratic or (self.problem.step.steered and not self.problem.exploring):
            return self._general(sites, start, lost)
        sizes = resolution.size, resolution.nodes
        optima, solved, exact = normal_laws(
            self.problem, sites, start.laws, *sizes, self.precision.trust
        )
        if sites.whole:
            resolution.quadratic = bool(2 * exact.sum() > len(exact))
        if len(rest := np.flatnonzero(~solved)):
            optima.put(rest, self._general(sites.among(rest), start.among(rest), lost))
        return optima

    def _general(self, sites: Sites, start: Optima, lost: bool) -> Optima:
        resolution = self.resolution
        if isinstance(start.laws, PointLaws):
            return best_points(self.problem, sites, start.laws, resolution.size, self.precision)
        resolution.windows = True
        search = WindowSearch(self.problem, resolution.nodes, self.precision.trust)
        parts = chunks(len(sites), resolution.nodes ** len(resolution.size), 2 * TUNING.batch)
        if len(parts) == 1:
            return search.solve(sites, start, lost)
        return Optima.joined([search.solve(sites.among(p), start.among(p), lost) for p in parts])

    def _hand_over(self, optima: Optima, rounds: int) -> None:
        """Let sites beside a jump try their neighbours' laws, and pass on those that are better."""
        mesh = self.problem.step.sites_mesh
        changed = np.ones(len(optima.objective), bool)
        for _ in range(rounds):
            sites, neighbours = _beside_jumps(mesh, optima, self.resolution.size)
            untried = changed[neighbours]
            before = optima.objective.copy()
            if not len(self._rival(optima, sites[untried], optima.among(neighbours[untried]))):
                break
            changed = optima.objective != before

    def _scan(self, optima: Optima, everywhere: bool) -> None:
        """Look over a wide range of actions for better optima, and for a law's other modes.

        It looks at the sites without a law, and if it is to look `everywhere` at a spread of the
        others. Neighbours pass on what it finds.
        """
        problem = self.problem
        step = problem.step
        index = np.flatnonzero(optima.objective == -np.inf)
        if everywhere:
            index = np.union1d(_spread_sites(step), index)
        index = index[:: -(-len(index) // (TUNING.most_scanned * step.steps))]
        sites = step.sites.among(index)
        some = optima.among(index)
        nodes, gaps = self._scanned(optima, sites)

        if isinstance(some.laws, PointLaws):
            table = integrands_on(problem, sites, nodes)
        else:
            table = problem.integrands(sites, nodes)
        scores = np.fmax(problem.q_values(sites, table), -np.inf)
        top = scores.argmax(0), np.arange(len(sites))
        best = nodes[:, top[0], top[1]]
        gap = gaps[:, top[0], top[1]]

        if isinstance(some.laws, PointLaws):
            away = np.abs(best - some.laws.action)
            far = (away > gap).any(0) | (scores[top] > some.objective)
            far &= (away > TUNING.jump * self.resolution.size).any(0)
            starts = replace(some.laws, action=best, side=0 * best)
        else:
            assert isinstance(some.laws, DensityLaws)
            far = (np.abs(best - some.laws.mean) > 1.5 * np.sqrt(some.laws.variance) + gap).any(0)
            starts = replace(some.laws, mean=best, low=best - gap, high=best + gap)  # type: ignore[assignment]
        far = (far | (some.objective == -np.inf)) & np.isfinite(scores[top])
        gains = [self._rival(optima, index[far], replace(some, laws=starts).among(far), True)]
        if self.resolution.windows:
            gains.append(self._widen(optima, sites, table, scores, nodes, gaps))
        if len(gain := np.concatenate(gains)):
            by_step = np.ma.masked_invalid(optima.objective.reshape(step.steps, -1))
            spread = np.ma.median(np.abs(by_step - np.ma.median(by_step, 1)[:, None]))
            self.leapt |= bool(gain.max() > TUNING.leap_gain * spread)

    def _widen(
        self,
        optima: Optima,
        sites: Sites,
        table: GameTable,
        scores: Array,
        nodes: Array,
        gaps: Array,
    ) -> Array:
        """List the gains of a new search, where a scan has seen the law beyond its window."""
        problem = self.problem
        some = optima.among(sites.index)
        laws = some.laws
        assert isinstance(laws, DensityLaws)
        if not problem.step.model.sampled:
            scores = table.hamiltonian(problem.costates_of(sites, some.motion))
        logits = best_law(
            problem, sites, with_volumes(problem, sites, table, nodes, gaps), scores
        ).logits
        live = logits > -0.5 * TUNING.shallowest**2
        lower = nodes - gaps
        upper = nodes + gaps
        apart = (upper < laws.low[:, None]) | (lower > laws.high[:, None])
        outside = np.asarray((live & apart).any((0, 1)))
        if not outside.any():
            return np.zeros(0)
        laws.low = np.minimum(np.where(live, lower, np.inf).min(1), laws.low)
        laws.high = np.maximum(np.where(live, upper, -np.inf).max(1), laws.high)
        return self._rival(optima, sites.index[outside], some.among(outside))

    def _scanned(self, optima: Optima, sites: Sites) -> tuple[Array, Array]:
        """Return the actions [k, Q, n] of a scan, and their spacings.

        They are even between two bounds, and otherwise thin out like a sinh.
        """
        laws = optima.laws
        if isinstance(laws, DensityLaws):
            ends = np.stack([laws.low, laws.high])
        else:
            ends = np.stack(
                [laws.action - self.resolution.size, laws.action + self.resolution.size]
            )
        ends = ends[..., np.isfinite(optima.objective)]
        low, high = np.quantile(ends[..., :: 1 + ends.shape[-1] // 512], [0.02, 0.98], axis=(0, 2))
        dim = len(low)
        angles = np.linspace(-TUNING.scan_warp, TUNING.scan_warp, TUNING.scanned_actions[dim - 1])
        line = TUNING.scan_reach * np.sinh(angles) / np.sinh(TUNING.scan_warp)
        lines = ((low + high)[:, None] / 2 + (high - low)[:, None] * line)[..., None]
        lines = lines + np.zeros(len(sites))

        if isinstance(laws, PointLaws):  # the free coordinates of a density have no bounds
            least, most = (end[:, None] for end in self.problem.step.bounds_at(sites))
            even = least + (most - least) * np.linspace(0, 1, len(line))[:, None]
            lines = np.where(np.isfinite(most - least), even, lines).clip(least, most)
        index = np.arange(dim)[:, None], np.indices((len(line),) * dim).reshape(dim, -1)
        return lines[index], np.gradient(lines, axis=1)[index]

    def _rival(self, optima: Optima, index: Index, starts: Optima, lost: bool = False) -> Array:
        """Search at some sites again from other `starts`. List the gains of the better laws."""
        tried = optima.objective[index] < np.inf
        if not tried.any():
            return np.zeros(0)
        index = index[tried]
        old = optima.among(index)
        sites = self.problem.step.sites.among(index)
        other = self.nearest(sites, starts.among(tried), lost)

        change = other.laws.action - old.laws.action
        if (space := self.problem.step.model.action_space).periods:
            change = mapped(space.difference, change)
        distinct = (np.abs(change) > TUNING.jump * self.resolution.size).any(0)
        had_none = old.objective == -np.inf
        margin = 1e-3 * self.problem.temperature_at(sites) + 1e-12 * np.abs(other.objective)
        better = other.objective > old.objective + np.nan_to_num(margin, posinf=0)
        if not self.problem.exploring:  # the same optimum, found a little more exactly
            better &= distinct | had_none
        self.resolution.multimodal |= bool(
            (distinct & np.isfinite(other.objective) & ~had_none).any()
        )

        order = np.flatnonzero(better)[np.argsort(other.objective[better])]  # the best comes last
        optima.put(index[order], other.among(order))
        return np.asarray((other.objective - old.objective)[order])


def _spread_sites(step: "MeshStep") -> Index:
    """Choose evenly spread cells, with every level of a coordinate that has few.

    If they are many, consecutive steps take turns in looking at them.
    """
    cells, colours = _spread_cells(step.mesh)
    dim = step.model.action_dim
    steps = max(step.steps, step.model.steps // TUNING.most_turns_of_scans)
    calls = steps * len(cells) * TUNING.scanned_actions[dim - 1] ** dim
    turns = min(-(-calls // TUNING.scan_batch), steps, TUNING.most_turns_of_scans)
    rows, chosen = np.nonzero(
        (colours + np.arange(step.rows.start, step.rows.stop)[:, None]) % turns == 0
    )
    return np.asarray(step.mesh.size * rows + cells[chosen])


@lru_cache(maxsize=4)
def _spread_cells(mesh: Mesh) -> tuple[Index, Index]:
    """Return those cells, and numbers that rise by 1 from each to the next along any axis."""
    rows = []
    for axis in mesh.axes:
        count = axis.cells if isinstance(axis, Levels) else TUNING.scanned[mesh.rank - 1]
        rows.append(np.linspace(0, axis.cells - 1, min(count, axis.cells)).round())
    cells = np.ravel_multi_index(tuple(cartesian(rows).astype(np.intp)), mesh.shape)
    return cells, np.indices([len(row) for row in rows]).sum(0).ravel()


def _beside_jumps(mesh: Mesh, optima: Optima, size: Array) -> tuple[Index, Index]:
    """Find the sites whose law is far from a neighbour's, and those neighbours."""
    laws = optima.laws
    usable = np.isfinite(optima.objective)
    # The action of a large agent changes by more than a usual agent's whole action.
    marks = np.arcsinh(0.1 * laws.action / size) * 10
    if isinstance(laws, DensityLaws):
        marks = np.concatenate([marks, np.log(laws.high - laws.low + 1e-300)])
    pairs = jumps_in(mesh, np.where(usable, marks, np.inf))
    both = np.concatenate([pairs, pairs[::-1]], 1)
    sites, neighbours = both[:, usable[both[1]]]
    return sites, neighbours
