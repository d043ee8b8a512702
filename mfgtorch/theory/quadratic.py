"""The family of scalar linear-quadratic games that every closed form here belongs to."""

from dataclasses import dataclass

from mfgtorch.entropy import Regulariser, is_from_paper
from mfgtorch.errors import SettingError
from mfgtorch.games import Game
from mfgtorch.games.gallery.flocking import Flocking
from mfgtorch.games.gallery.lq import LinearQuadratic
from mfgtorch.games.gallery.price_impact import PriceImpact
from mfgtorch.games.gallery.systemic_risk import SystemicRisk
from mfgtorch.model import optional_parts


@dataclass(frozen=True)
class Quadratic:
    """dX = (Ay + Bu) dt + √(D²u² + s²) dW, where y = m - X.

    The running cost is ½cu² - quy + ½Qy² + ½c_x X² - γXᾱ, and the terminal ½Q̄y² + ½c_g X².
    Games with c_x, γ or c_g have A = D = q = 0 and B = 1. A game in d dimensions is d `copies`.
    """

    T: float
    N: int
    mean0: float
    var0: float
    A: float = 0.0
    B: float = 1.0
    D: float = 0.0
    s: float = 0.0
    c: float = 0.0
    q: float = 0.0
    Q: float = 0.0
    Q_bar: float = 0.0
    c_x: float = 0.0
    gamma: float = 0.0
    c_g: float = 0.0
    copies: int = 1

    @property
    def delta(self) -> float:
        return self.T / self.N


def as_quadratic(game: object) -> Quadratic | None:
    """Return a built-in game's coefficients. A subclass may change anything, so it has none."""
    if type(game) is Quadratic:
        return game
    if isinstance(game, Game) and optional_parts(game):
        return None
    if type(game) is LinearQuadratic:
        terms = {"A": game.A, "B": game.B, "D": game.D, "Q": game.Q, "Q_bar": game.Q_bar}
    elif type(game) is SystemicRisk:
        # Common noise moves the agent and the mean alike, so it drops out of y.
        private = game.sigma * (1 - game.rho**2) ** 0.5
        terms = {"A": game.a, "s": private, "c": 1, "q": game.q, "Q": game.epsilon, "Q_bar": game.c}
    elif type(game) is PriceImpact:
        terms = {"s": game.sigma, "c": game.c_alpha}
        terms |= {"c_x": game.c_x, "gamma": game.gamma, "c_g": game.c_g}
    elif type(game) is Flocking:
        terms = {"s": game.sigma, "c": 1, "Q": game.kappa**2}
    else:
        return None
    return Quadratic(game.T, game.N, game.mean0, game.var0, **terms, copies=game.state_dim)


def require_quadratic(game: object) -> Quadratic:
    """Return a built-in game's coefficients, and refuse any other game."""
    quadratic = as_quadratic(game)
    if quadratic is None:
        remedy = "has no closed form; use LinearQuadratic, SystemicRisk, PriceImpact or Flocking"
        raise SettingError("model", type(game).__name__, remedy)
    return quadratic


def check_from_paper(entropy: object) -> None:
    """Refuse a regulariser for which the formulas of this package do not hold."""
    if not (isinstance(entropy, Regulariser) and is_from_paper(entropy)):
        remedy = "the closed forms are for ShannonEntropy, EnhancedEntropy and NoEntropy alone"
        raise SettingError("entropy", type(entropy).__name__, remedy)
