"""Where one step leads from each site: its Euler step, and any event that follows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfgtorch.arrays import Array, Index
from mfgtorch.solvers.grid.tables import Selection

_NEGLIGIBLE = 1e-14  # a share of a site's agents


class EventTable(NamedTuple):
    """E events under each of Q actions. An axis has the length 1 where nothing varies along it."""

    rates: Array  # [E, Q, n]
    shifts: Array  # [lines, E, Q, n]
    switches: Index  # [E, Q, n], the change of the layer's number

    def among(self, sites: Selection) -> "EventTable":
        """Select some of the sites."""
        return EventTable(
            self.rates[..., sites], self.shifts[..., sites], self.switches[..., sites]
        )

    def chances(self, delta: float) -> Array:
        """Return the probabilities [1 + E, Q, n] of no event and of each, in a step of `delta`.

        Solvers also look at states that no agent reaches, where the rates may be too high.
        """
        chances = delta * self.rates
        total = chances.sum(0, keepdims=True)
        return np.concatenate([np.maximum(1 - total, 0), chances / np.maximum(total, 1)])

    def averaged(self, weights: Array) -> "EventTable":
        """Average over the actions, which have the `weights` [Q, n].

        An event whose size depends on the action becomes Q events.
        """
        rates = weights * self.rates
        if self.shifts.shape[2] == self.switches.shape[1] == 1:
            return self._replace(rates=rates.sum(1, keepdims=True))
        shape = (len(rates) * len(weights), 1, rates.shape[-1])
        shifts = np.broadcast_to(self.shifts, (len(self.shifts), *rates.shape))
        switches = np.broadcast_to(self.switches, rates.shape)
        return EventTable(
            rates.reshape(shape), shifts.reshape(len(shifts), *shape), switches.reshape(shape)
        )


class Move(NamedTuple):
    """P Gaussian landings under each of Q actions at n sites, with their `chances` [P, Q, n].

    An axis has the length 1 where nothing varies along it. A variance has the covariance as a last
    row, if two lines' noises are correlated.
    """

    chances: Array
    mean: Array  # [lines, P, Q, n]
    variance: Array  # [rows, P, Q, n]
    layer: Index  # [P, Q, n]

    @staticmethod
    def of(x: Array, layer: Index, drift: Array, sigma_sq: Array, delta: float) -> "Move":
        """Build the Euler steps from `x` [lines, n] in `layer` [n], with b and σ² [·, Q, n]."""
        mean = x[:, None] + delta * drift
        return Move(np.ones((1, 1, 1)), mean[:, None], delta * sigma_sq[:, None], layer[None, None])

    @staticmethod
    def joined(moves: Sequence["Move"]) -> "Move":
        """List the sites of `moves` of a single action, one after the other."""
        if len(moves) == 1:
            return moves[0]
        most = max(move.shape[0] for move in moves)

        def whole(move: Move) -> Move:
            """Write out all axes, and repeat the last landing with no chance as far as needed."""
            outcomes = np.arange(most)
            tables = (np.broadcast_to(part, (*part.shape[:-3], *move.shape)) for part in move)
            full = Move._make(table.take(outcomes, -3, mode="clip") for table in tables)
            return full._replace(chances=full.chances * (outcomes < move.shape[0])[:, None, None])

        return Move(*(np.concatenate(same, -1) for same in zip(*map(whole, moves), strict=True)))

    def then(self, events: EventTable | None, delta: float) -> "Move":
        """Let one of the `events`, or none, follow each Euler step."""
        if events is None:
            return self
        no_shift = np.zeros((len(events.shifts), 1, *events.shifts.shape[2:]))
        no_switch = np.zeros((1, *events.switches.shape[1:]), np.intp)
        return Move(
            events.chances(delta),
            self.mean + np.concatenate([no_shift, events.shifts], 1),
            self.variance,
            self.layer + np.concatenate([no_switch, events.switches]),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the distinct landings, [P, Q, n]."""
        return np.broadcast_shapes(self.mean.shape[1:], self.variance.shape[1:], self.layer.shape)

    def flat(self) -> tuple[Array, Array, Index]:
        """List the distinct landings' means [lines, m], variances [rows, m or 1] and layers [m]."""
        shape = self.shape
        count = shape[0] * shape[1] * shape[2]

        def listed(table: Array) -> Array:
            if table.shape[1:] != shape:
                table = np.broadcast_to(table, (len(table), *shape))
            return table.reshape(len(table), count)

        constant = self.variance.shape[1:] == (1, 1, 1)
        variance = self.variance[:, 0, 0] if constant else listed(self.variance)
        return listed(self.mean), variance, listed(self.layer[None])[0]  # type: ignore[arg-type]

    def drawn(self, weights: Array) -> "Move":
        """Return the move of agents who draw one action by the `weights` [Q, n]."""
        chances = self.chances * weights
        outcomes, actions, count = self.shape
        if actions == 1:
            return self._replace(chances=chances.sum(1, keepdims=True)).compact()
        mean, variance, layer = self.flat()
        shape = (outcomes * actions, 1, count)
        if variance.shape[1] > 1:
            variance = variance.reshape(len(variance), *shape)
        else:
            variance = variance[:, None, None]
        mean = mean.reshape(len(mean), *shape)
        return Move(chances.reshape(shape), mean, variance, layer.reshape(shape)).compact()

    def compact(self) -> "Move":
        """Leave out as many landings of a single action as nobody makes from any one site."""
        taken = max(int((self.chances > _NEGLIGIBLE).sum(0).max()), 1)
        if taken == len(self.chances):
            return self
        kept = np.argpartition(-self.chances, taken - 1, 0)[:taken]

        def picked(table: Array) -> Array:
            if table.shape[-3] == 1:
                return table
            return np.take_along_axis(table, kept[(None,) * (table.ndim - 3)], -3)

        return Move(*map(picked, self))  # type: ignore[arg-type]
