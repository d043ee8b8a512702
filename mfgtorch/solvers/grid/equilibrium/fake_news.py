"""The fake-news algorithm (Auclert, Bardóczy, Rognlie and Straub, 2021).

It differentiates a path of outputs Y by a path of inputs X, at a steady state with the masses D and
the kernel P. Agents who hear of a change of X in s steps change their behaviour, which moves Y at
once by y_s and the next masses by d_s. With E the derivative of Y by the masses,

    F[0, s] = y_s,    F[t, s] = ⟨Pᵗ⁻¹ E, d_s⟩,    J[t, s] = F[t, s] + J[t - 1, s - 1].

By the envelope theorem the news changes the next value by (βP)ˢ⁻¹ dV, so only that of s = 0 calls
the game under other inputs. Those changes span few directions. So agents respond to a few of them,
and y_s and d_s are linear combinations of these responses.

The inputs are a `Summary` of the crowds, the prices, and any shocks. The outputs are that summary,
the excess demands, and any statistic. All are found by differences, from the game's own functions.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from mfgtorch.arrays import Array, Index
from mfgtorch.solvers.grid.equilibrium.by_mass import by_mass
from mfgtorch.solvers.grid.equilibrium.rows import Rows
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.steady import SteadyChain, SteadyStep

NUDGE = 1e-4  # of an input, in its unit
# The share of the largest change of the value that the chosen directions may miss.
_EXACT_SPAN = 1e-4
_ROUGH_SPAN = 1e-3
_ROUNDING = 1e-11  # of a table that a search has found
_SAME_SLOPES = 1e-6

Statistic = Callable[[Horizons], Array]  # [rows, ·] of the crowds in each row


class Summary(Protocol):
    """Numbers that stand for the crowds. A table [R, width] has a row for each of R crowds."""

    @property
    def width(self) -> int:
        """How many there are."""

    def of(self, horizons: Horizons) -> Array:
        """Return their table in the crowds of `horizons`."""

    def faced(self, step: SteadyStep, changes: Array, prices: Array) -> Horizons:
        """Return copies of `step`, in whose crowds the game meets these `changes` of them."""

    def by_mass(self, step: SteadyStep, name: str, exact: bool) -> Array:
        """Differentiate them by one population's masses, [width, size], up to a constant."""


class Shock(NamedTuple):
    """The same `step` in a game that has been changed by a small `size`."""

    step: SteadyStep
    size: float


class Effects(NamedTuple):
    """What agents' responses in one step amount to, with a row for each of some situations."""

    outputs: Array
    # Those of each population:
    masses: dict[str, Array]  # after the step
    values: dict[str, Array]
    behaviours: dict[str, Array]  # as flat `Rows`

    @staticmethod
    def joined(parts: Sequence["Effects"]) -> "Effects":
        outputs, *others = zip(*parts, strict=True)
        tables = (
            {name: np.concatenate([each[name] for each in same]) for name in same[0]}
            for same in others
        )
        return Effects(np.concatenate(outputs), *tables)


class News(NamedTuple):
    """The y_s and the d_s of each input are its `weights` [N, inputs, K] on K `effects`.

    Of the summary, the inputs and the outputs have only some `entries`.
    """

    effects: Effects
    weights: Array
    entries: Index

    def without_unread(self) -> "News":
        """Leave out the entries of the summary that move nobody."""
        effects, weights, entries = self
        tables = [table for each in effects[1:] for table in each.values()]
        unread = np.flatnonzero(~np.hstack(tables)[: len(entries)].any(1))
        effects = effects._replace(outputs=np.delete(effects.outputs, unread, 1))
        return News(effects, np.delete(weights, unread, 1), np.delete(entries, unread))


class FakeNews:
    """The algorithm at `step`, for paths of so many `steps`.

    Unless it is to be `exact`, it is only good enough for the steps of Newton's method.
    """

    def __init__(
        self,
        step: SteadyStep,
        steps: int,
        shocks: Sequence[Shock] = (),
        statistic: Statistic | None = None,
        exact: bool = False,
    ) -> None:
        self.step = step
        self.steps = steps
        self.shocks = shocks
        self.statistic = statistic
        self.exact = exact
        self.chains = {name: SteadyChain(each) for name, each in step.copies(1).items()}

    def news(self, summary: Summary, units: Array) -> News:
        """Return the responses to all inputs. The summary and the prices have these `units`."""
        step = self.step
        nudges = NUDGE * units
        # The first row has no change, and is taken from the others.
        changes, prices = np.split(np.vstack([0 * nudges, np.diag(nudges)]), [summary.width], 1)
        prices = prices + step.prices
        parts = [self._effects(summary, step, summary.faced(step, changes, prices), prices)]
        parts += [self._effects(summary, each, each.copies(1)) for each, _ in self.shocks]
        present = self._changes(Effects.joined(parts))

        sizes = np.r_[nudges, [shock.size for shock in self.shocks]]
        weights = np.zeros((self.steps, len(sizes), len(sizes)))
        weights[0] = np.eye(len(sizes))
        entries = np.arange(summary.width)
        if self.steps == 1:
            return News(present, weights / sizes[:, None], entries)

        directions, combinations = self._heard_earlier(present.values)
        faced = step.copies(1 + combinations.shape[-1])
        earlier = self._changes(self._effects(summary, step, faced, None, directions))
        weights = np.concatenate([weights, np.pad(combinations, [(1, 0), (0, 0), (0, 0)])], -1)
        return News(Effects.joined([present, earlier]), weights / sizes[:, None], entries)

    def jacobian(self, summary: Summary, news: News) -> Array:
        """Return J [N + 1, outputs, N, inputs]."""
        effects, weights, entries = news
        table = np.zeros((self.steps + 1, *effects.outputs.T.shape))
        table[0] = effects.outputs.T
        for name, chain in self.chains.items():
            own = summary.by_mass(self.step, name, self.exact)[entries]
            slopes = np.concatenate([own, self._others_by_mass[name]])
            # A statistic or an excess demand often repeats the summary.
            felt = chain.felt(slopes)
            sizes = np.linalg.norm(felt, axis=1, keepdims=True) + 1e-300
            some, combinations = _spanning([felt / sizes], _SAME_SLOPES)
            expected = chain.expectations((slopes / sizes)[some], self.steps)
            table[1:] += sizes * combinations @ (expected @ effects.masses[name].T).swapaxes(0, 1)

        jacobian = np.tensordot(table, weights, (2, 2))
        for t in range(1, self.steps + 1):
            jacobian[t, :, 1:] += jacobian[t - 1, :, :-1]
        return jacobian

    def _heard_earlier(self, changes: Mapping[str, Array]) -> tuple[dict[str, Array], Array]:
        """Follow back the `changes` [inputs, size] of the value, to 1 … N - 1 steps before them.

        Return no change and then K of those, and the combinations [N - 1, inputs, K] that give all.
        """
        chains = self.chains
        norms = np.stack([np.linalg.norm(chains[n].felt(changes[n]), axis=1) for n in chains])
        units = np.linalg.norm(norms, axis=1) + 1e-300  # the populations' payoffs share none
        sizes = np.linalg.norm(norms / units[:, None], axis=0)
        live = np.flatnonzero(sizes) if sizes.any() else np.zeros(1, np.intp)
        # Each is made as large as the strongest input's, so that rounding hides none.
        shares = (sizes[live, None] + 1e-300) / (sizes.max() + 1e-300)
        earlier = {
            name: chain.earlier_values(changes[name][live] / shares, self.steps - 1)
            for name, chain in chains.items()
        }
        felt = [chains[n].felt(earlier[n], unit) for n, unit in zip(chains, units, strict=True)]

        # First choose those that span the changes of each input, and then those that span these.
        tolerance = (_EXACT_SPAN if self.exact else _ROUGH_SPAN) * sizes.max()
        spans = [_spanning([each[i] for each in felt], tolerance) for i in range(len(live))]
        inputs = np.concatenate([np.full(len(lags), i) for i, (lags, _) in enumerate(spans)])
        lags = np.concatenate([lags for lags, _ in spans])
        chosen, shared = _spanning([each[inputs, lags] for each in felt], tolerance)

        combinations = np.zeros((self.steps - 1, len(sizes), len(chosen)))
        for i, (_, own) in enumerate(spans):
            combinations[:, live[i]] = shares[i] * own @ shared[inputs == i]
        directions = {
            name: np.pad(each[inputs[chosen], lags[chosen]], [(1, 0), (0, 0)])
            for name, each in earlier.items()
        }
        return directions, combinations

    def _effects(
        self,
        summary: Summary,
        step: SteadyStep,
        faced: Horizons,
        prices: Array | None = None,
        value_changes: Mapping[str, Array] | None = None,
    ) -> Effects:
        """Let agents respond in each row of the copies that they have `faced`."""
        decisions = step.improved(faced, value_changes)
        behaviours = {name: decision.behaviour for name, decision in decisions.items()}
        masses = step.pushed(faced, behaviours)
        count = len(next(iter(masses.values())))
        values = {name: each.value.reshape(count, -1) for name, each in decisions.items()}
        rows = {
            name: Rows(population).by_step(behaviours[name])
            for name, population in step.mdp.populations.items()
        }
        crowds = step.copies(count, behaviours, prices=prices, bounded_as=faced)
        outputs = np.hstack([summary.of(crowds), self._others(crowds)])
        return Effects(outputs, masses, values, rows)

    def _changes(self, effects: Effects) -> Effects:
        """Subtract the first row from the others."""
        outputs = _beyond_rounding(effects.outputs[..., None])[..., 0]
        tables = ({name: _beyond_rounding(t) for name, t in each.items()} for each in effects[1:])
        return Effects(self.step.unwrapped(outputs), *tables)

    def _others(self, crowds: Horizons) -> Array:
        """Return the outputs that follow the summary."""
        tables = [np.zeros((len(next(iter(crowds.values())).flow.masses), 0))]
        if self.step.prices.size:
            tables.append(self.step.mdp.excess(crowds, {}))
        if self.statistic:
            tables.append(self.statistic(crowds))
        return np.hstack(tables)

    @cached_property
    def _others_by_mass(self) -> dict[str, Array]:
        if not (self.step.prices.size or self.statistic):
            return {name: np.zeros((0, len(mass))) for name, mass in self.step.masses.items()}
        return {name: by_mass(self.step, self._others, name, self.exact) for name in self.chains}


def _beyond_rounding(tables: Array) -> Array:
    """Subtract the first of the `tables` from the others. What is only rounding becomes 0."""
    changes = tables[1:] - tables[0]
    noise = _ROUNDING * np.abs(tables[0]).sum(-1, keepdims=True)
    return np.where(np.abs(changes).sum(-1, keepdims=True) <= noise, 0.0, changes)


def _spanning(parts: Sequence[Array], tolerance: float) -> tuple[Index, Array]:
    """Choose K of some rows, and return the combinations [rows, K] of these that give all.

    They miss no more than the `tolerance`. Each row is spread over the `parts`. It is Cholesky's
    factorisation of their Gram matrix, with pivots.
    """
    gram = np.sum([part @ part.T for part in parts], 0)
    factor, pivots, rank, _ = dpstrf(gram, tolerance**2)
    combinations = np.zeros((len(gram), max(rank, 1)))
    if rank:
        upper = np.triu(factor[:rank])
        combinations[pivots - 1] = solve_triangular(upper[:, :rank], upper, check_finite=False).T
    return pivots[: max(rank, 1)] - 1, combinations
