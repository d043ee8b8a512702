"""The best action law at every cell, over all densities."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfgtorch.grid.actions import Moments, mapped
from mfgtorch.grid.gibbs import Weighted, balanced, prices, prices_near
from mfgtorch.grid.stage import Move, Stage, Tables, chunks
from mfgtorch.grid.windows import DEPTH, SHALLOWEST, Refit, unit_nodes
from mfgtorch.values.mesh import Array, Index, Mask, product
from mfgtorch.values.transition import Surface

_MOST_ROUNDS, _RUNAWAY = 40, 1e9
_MOST_TURNS = 5  # from widening to narrowing or back, after which a window stays as it is
_SCAN_REACH, _SCAN_WARP = 5.0, 2.8  # in spans of all windows; the nodes thin out like a sinh


class Laws(NamedTuple):
    """One step's action laws. The last axis of each array runs over the cells."""

    low: Array  # [k], the window
    high: Array
    mean: Array  # [k]; these four are the `Moments`
    variance: Array
    action: Array
    spread: Array
    covariance: Array  # of the first coordinate and the last
    marginals: Array  # [k, nodes]
    reward: Array  # ∫rπ
    worth: Array  # the objective; -∞ where the game is undefined, and ∞ where it is unbounded
    weights: Array  # these three are the `Move`
    drift: Array
    square: Array

    @staticmethod
    def near(moments: Moments, move: Move) -> "Laws":
        """Enough to start a search from."""
        mean, half = moments.mean, DEPTH * np.sqrt(moments.variance)
        blank = np.zeros(mean.shape[1])
        return Laws(mean - half, mean + half, *moments, blank, blank, blank, blank, *move)

    @property
    def moments(self) -> Moments:
        return Moments(self.mean, self.variance, self.action, self.spread)

    @property
    def move(self) -> Move:
        return Move(self.weights, self.drift, self.square)

    def among(self, cells: Index | Mask | slice) -> "Laws":
        """The laws of some of the cells."""
        return Laws(*(part[..., cells] for part in self))

    def put(self, cells: Index, other: "Laws") -> None:
        """Replace those of some of the cells."""
        for whole, part in zip(self, other, strict=True):
            whole[..., cells] = part


@dataclass
class Decision:
    """Maximises ∫rπ + λH(π) + W/δ, where W is the mean of the next step's `value`.

    Laws are found at the temperature `heat`, and their entropy is paid at the rate `paid`.
    """

    stage: Stage
    value: Surface
    heat: float
    paid: float
    nodes: int  # along each coordinate of a window
    rivalled: bool = False  # whether `solve` has found a better optimum away from a first one

    def solve(self, x: Array, start: Laws, scan: bool) -> Laws:
        """The optima at the states `x` that lie next to `start`, or with `scan` the best of all."""
        parts = chunks(x.shape[1], self.nodes ** len(start.mean))
        found = [self._local(x[:, part], start.among(part)) for part in parts]
        usable = np.concatenate([np.isfinite(laws.worth) for laws in found])
        if scan and usable.any():
            ends = np.concatenate([np.stack([laws.low, laws.high]) for laws in found], -1)
            low, high = np.quantile(ends[..., usable], [0.02, 0.98], axis=(0, 2))[..., None]
            for part, laws in zip(parts, found, strict=True):
                self._scan(x[:, part], laws, (low + high) / 2, high - low)
        if len(found) == 1:
            return found[0]
        return Laws(*(np.concatenate(arrays, -1) for arrays in zip(*found, strict=True)))

    def _local(self, x: Array, start: Laws, lost: bool = False) -> Laws:
        """Fit the windows. A law that is `lost` is first sought among the pure actions."""
        stage, sampled = self.stage, self.stage.dynamics.sampled
        low, high, cells = start.low.copy(), start.high.copy(), np.arange(x.shape[1])
        given = prices(stage, stage.later(self.value, x, *start.move.moments()))
        seeking, sought = np.full(len(cells), lost or sampled), np.full(len(cells), lost)
        limit, whole = _RUNAWAY * np.abs([low, high]).max((0, 2))[:, None], None
        trends, turns = np.zeros((2, len(cells)))
        unit = unit_nodes(self.nodes, len(low))[..., None]
        for _ in range(_MOST_ROUNDS):
            here, lower, upper = x[:, cells], low[:, cells], high[:, cells]
            tables = stage.tables(here, lower[:, None] + (upper - lower)[:, None] * unit)
            law, given[:, cells] = self._weighed(here, tables, given[:, cells], seeking[cells])
            laws = self._summary(here, tables, law, lower, upper)
            refit = Refit.of(law.logits, lower, upper, self.nodes)
            flown = (refit.high - refit.low > limit).any(0)
            laws.worth[flown & np.isfinite(laws.worth)] = np.inf
            if whole is None:
                whole = laws
            else:
                whole.put(cells, laws)
            done = refit.fits & (sampled | ~seeking[cells])
            if not sampled:
                # A law that is held back by its window must begin the next search where it is.
                held = refit.blind & ~seeking[cells]
                if held.any():
                    some = here[:, held], tables.among(held), Weighted(*(a[..., held] for a in law))
                    given[:, cells[held]] = prices_near(stage, self.value, *some)
                seeking[cells] = refit.blind & (seeking[cells] | ~sought[cells])
                sought[cells] |= seeking[cells]
            trend = np.sign(((refit.high - refit.low) / (upper - lower)).prod(0) - 1)
            turns[cells] += trend * trends[cells] < 0
            low[:, cells], high[:, cells], trends[cells] = refit.low, refit.high, trend
            cells = cells[~done & ~flown & (turns[cells] < _MOST_TURNS)]
            if not len(cells):
                break
        assert whole is not None
        return whole

    def _weighed(
        self, x: Array, tables: Tables, given: Array, seeking: Mask
    ) -> tuple[Weighted, Array]:
        """The laws and their prices. Those still `seeking` weigh each action as if it were pure."""
        stage = self.stage
        if not seeking.any():
            return balanced(stage, self.value, x, tables, given, self.heat)
        if seeking.all():
            law = Weighted.of(stage.outright(self.value, x, tables), self.heat)
            return law, prices_near(stage, self.value, x, tables, law)
        shape = tables.reward.shape
        law = Weighted(np.empty(shape), np.empty(shape), np.empty(shape[1]))
        for some in (seeking, ~seeking):
            part = self._weighed(x[:, some], tables.among(some), given[:, some], seeking[some])
            for whole, values in zip((*law, given), (*part[0], part[1]), strict=True):
                whole[..., some] = values
        return law, given

    def _summary(self, x: Array, tables: Tables, law: Weighted, low: Array, high: Array) -> Laws:
        dim, span, stage = len(low), high - low, self.stage
        box = law.weights.reshape(*[self.nodes] * dim, -1)
        marginals = box[None] if dim == 1 else np.stack([box.sum(1), box.sum(0)])
        line = unit_nodes(self.nodes, 1)[0]
        centre = line @ marginals
        gaps = line[:, None] - centre[:, None]
        spread = np.einsum("kqn,kqn,kqn->kn", marginals, gaps, gaps) + 1e-4 / self.nodes**4
        cross = spread[0] if dim == 1 else np.einsum("abn,an,bn->n", box, *gaps)
        reward = law.mean(tables.reward)
        if stage.dynamics.sampled:
            move = Move.of(law.weights, tables.drift, tables.square)
            worth = law.mean(stage.outright(self.value, x, tables))
        else:
            drift, square = tables.average(law.weights)
            move = Move.single(drift, square)
            worth = reward + stage.later(self.value, x, drift, square).value
        worth += self.paid * (law.entropy + np.log(span / (self.nodes - 1)).sum(0))
        mean, variance = low + span * centre, span**2 * spread
        moments = Moments(mean, variance, mean.copy(), variance.copy())
        if bounds := stage.dynamics.box:
            free = low[:, None] + span[:, None] * line[:, None]
            u = mapped(bounds.action, free)
            action = (marginals * u).sum(1)
            squares = (marginals * (u - action[:, None]) ** 2).sum(1) + 1e-200
            moments = moments._replace(action=action, spread=squares)
            if self.paid != self.heat:
                worth -= self.heat * (marginals * mapped(bounds.log_slope, free)).sum((0, 1))
        return Laws(
            low, high, *moments, span[0] * span[-1] * cross, marginals, reward, worth, *move
        )

    def _scan(self, x: Array, laws: Laws, centre: Array, span: Array) -> None:
        """Look over one wide range of actions for a better optimum, and for a law's other modes."""
        stage, dim = self.stage, len(centre)
        angles = np.linspace(-_SCAN_WARP, _SCAN_WARP, 65 if dim == 1 else 17)
        line = _SCAN_REACH * np.sinh(angles) / np.sinh(_SCAN_WARP)
        nodes = centre + span * product([line] * dim)
        gaps = span * product([np.gradient(line)] * dim)
        tables = stage.tables(x, np.broadcast_to(nodes[..., None], (*nodes.shape, x.shape[1])))
        scores = np.fmax(stage.outright(self.value, x, tables), -np.inf)
        best, gap = (part[:, scores.argmax(0)] for part in (nodes, gaps))
        far = (np.abs(best - laws.mean) > 1.5 * np.sqrt(laws.variance) + gap).any(0)
        far |= laws.worth == -np.inf
        self._rival(x, laws, far & np.isfinite(scores.max(0)), best - gap, best + gap, lost=True)
        if not stage.dynamics.sampled:
            given = prices(stage, stage.later(self.value, x, *laws.move.moments()))
            scores = tables.score(given[: len(x)], given[len(x) :])
        live = scores > scores.max(0) - 0.5 * SHALLOWEST**2 * self.heat
        lower, upper = (nodes - gaps)[..., None], (nodes + gaps)[..., None]
        outside = (live & ((upper < laws.low[:, None]) | (lower > laws.high[:, None]))).any((0, 1))
        low = np.minimum(np.where(live, lower, np.inf).min(1), laws.low)
        high = np.maximum(np.where(live, upper, -np.inf).max(1), laws.high)
        self._rival(x, laws, outside, low, high, lost=False)

    def _rival(
        self, x: Array, laws: Laws, tried: Mask, low: Array, high: Array, lost: bool
    ) -> None:
        """Search again from other windows, and keep the better law."""
        cells = np.flatnonzero(tried & (laws.worth < np.inf))
        if not len(cells):
            return
        other = self._local(x[:, cells], laws._replace(low=low, high=high).among(cells), lost)
        better = other.worth > laws.worth[cells] + 1e-3 * self.heat
        laws.put(cells[better], other.among(better))
        self.rivalled |= bool(better.any())
