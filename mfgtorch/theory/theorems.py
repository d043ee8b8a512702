"""The paper's two theorems: the equilibrium of its game in continuous time, misprints mended."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel, logsumexp

from mfgtorch.arrays import Array
from mfgtorch.entropy import Entropy
from mfgtorch.errors import SettingError, check_count, check_number
from mfgtorch.games.gallery.lq import LinearQuadratic
from mfgtorch.theory.quadratic import check_from_paper

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def _log(values: ArrayLike) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values))


def _exp(values: ArrayLike) -> Array:
    """Infinite only where the true value is beyond float64."""
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(values))[()]


@dataclass(frozen=True)
class ContinuousEquilibrium:
    """The equilibrium of a game that starts at time `start` from N(`mean0`, `var0`).

    Shannon entropy gives the first theorem and enhanced entropy the second. Times may be arrays
    in [`start`, T]. The work is done on logarithms, so extreme rates cause no 0/0 or overflow.
    """

    game: LinearQuadratic
    entropy: Entropy
    start: float = 0.0

    def __post_init__(self) -> None:
        if type(self.game) is not LinearQuadratic:
            raise SettingError("model", type(self.game).__name__, "give a LinearQuadratic game")
        check_from_paper(self.entropy)
        check_number("start", self.start, least=0, most=self.game.T)

    @property
    def gain(self) -> float:
        """M = ρB/D²."""
        return self.entropy.ratio * self.game.B / self.game.D**2

    @property
    def value(self) -> float:
        """The game value V*(`start`) = E Ṽ(`start`, ξ)."""
        return float(self.gamma(self.start) - 0.5 * self.eta(self.start) * self.game.var0)

    def eta(self, t: ArrayLike) -> Array:
        """Return η, from η' = (2A + BM) η - Q and η_T = Q̄."""
        return _exp(self._log_eta(self._times(t)))

    def kappa(self, t: ArrayLike) -> Array:
        """Return κ = Var X*, from κ' = (2K + D²M²) κ + λ/η, where K = -(A + BM)."""
        return _exp(self._log_kappa(self._times(t)))

    def gamma(self, t: ArrayLike) -> Array:
        """Return γ, from γ' = -(λ/2) ln(2πλ/(D²η)) - λ_CE D²M² ηκ/(2λ) and γ_T = 0."""
        times, total = self._times(t), self.entropy.total
        if not total:
            return np.zeros_like(times)[()]
        z, weights = self._rule(times, self.game.T)
        log_eta = self._log_eta(z)
        rate = 0.5 * total * (math.log(2 * math.pi * total / self.game.D**2) - log_eta)
        if self.entropy.lambda_ce and self.gain:
            factor = self.entropy.lambda_ce * (self.game.D * self.gain) ** 2 / (2 * total)
            rate = rate + factor * _exp(log_eta + self._log_kappa(z))
        return np.asarray((weights * np.where(weights > 0, rate, 0)).sum(-1))[()]

    def variance(self, t: ArrayLike) -> Array:
        """Return the exploration schedule σ² = λ/(D²η)."""
        return _exp(_log(self.entropy.total / self.game.D**2) - self._log_eta(self._times(t)))

    def policy(self, t: ArrayLike, x: ArrayLike) -> tuple[Array, Array]:
        """Return the mean and the variance of the equilibrium action at the state `x`."""
        return self.gain * (self.game.mean0 - np.asarray(x, dtype=float)), self.variance(t)

    def value_function(self, t: ArrayLike, x: ArrayLike) -> Array:
        """Return Ṽ(t, x) = -½η (x - m*)² + γ."""
        gap = np.asarray(x, dtype=float) - self.game.mean0
        return self.gamma(t) - 0.5 * self.eta(t) * gap**2

    def simulate(self, paths: int, steps: int, seed: int = 0) -> tuple[Array, Array]:
        """Euler paths of X*: the times [steps + 1] and the states [steps + 1, paths]."""
        check_count("paths", paths)
        check_count("steps", steps)
        game, rng = self.game, np.random.default_rng(seed)
        times, delta = np.linspace(self.start, game.T, steps + 1), (game.T - self.start) / steps
        states = [game.mean0 + math.sqrt(game.var0) * rng.standard_normal(paths)]
        for t in times[:-1]:
            x = states[-1]
            mean, variance = self.policy(t, x)
            shock = game.D * np.sqrt((mean**2 + variance) * delta) * rng.standard_normal(paths)
            states.append(x + (game.A * (game.mean0 - x) + game.B * mean) * delta + shock)
        return times, np.stack(states)

    @property
    def _decay(self) -> float:
        return 2 * self.game.A + self.game.B * self.gain

    @property
    def _growth(self) -> float:
        return (self.game.D * self.gain) ** 2 - 2 * (self.game.A + self.game.B * self.gain)

    def _times(self, t: ArrayLike) -> Array:
        times, slack = np.asarray(t, dtype=float), 1e-12 * self.game.T
        if not ((times >= self.start - slack) & (times <= self.game.T + slack)).all():
            raise SettingError("t", t, f"give times from {self.start:g} to {self.game.T:g}")
        return np.asarray(times.clip(self.start, self.game.T))

    def _log_eta(self, t: Array) -> Array:
        left = np.maximum(self.game.T - t, 0)
        running = self.game.Q * left * exprel(-self._decay * left)
        return np.logaddexp(math.log(self.game.Q_bar) - self._decay * left, _log(running))

    def _log_kappa(self, t: Array) -> Array:
        def at(time: float) -> float:
            z, weights = self._rule(np.asarray(self.start), time)
            added = (
                _log(self.entropy.total * weights) + self._growth * (time - z) - self._log_eta(z)
            )
            initial = _log(self.game.var0) + self._growth * (time - self.start)
            terms = np.append(added, initial)
            return float(logsumexp(terms)) if np.isfinite(terms).any() else -math.inf

        return np.asarray(np.vectorize(at, otypes=[float])(t))

    def _rule(self, low: Array, high: float) -> tuple[Array, Array]:
        """Gauss-Legendre nodes and weights on panels that shrink towards both ends."""
        fastest = self._decay + abs(self._growth) + self.game.Q / self.game.Q_bar
        levels = 2 + math.ceil(math.log2(1 + fastest * self.game.T))
        half = np.append(0, 2.0 ** -np.arange(levels, 0, -1))
        edges = np.append(half, 1 - half[-2::-1])
        widths = np.diff(edges)[:, None]
        nodes, weights = edges[:-1, None] + widths * (_NODES + 1) / 2, widths * _WEIGHTS / 2
        length = (high - low)[..., None]
        return low[..., None] + length * nodes.ravel(), length * weights.ravel()
