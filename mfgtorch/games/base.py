"""A game, as the functions b, σ, r, g and ν of the paper's section 2."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from mfgtorch.entropy import Regulariser, ShannonEntropy
from mfgtorch.errors import SettingError
from mfgtorch.policies import AutoPolicy, LinearPolicy, Policy
from mfgtorch.population import Crowd
from mfgtorch.spaces import Coordinate, Gaussian

Bounds = tuple[float | Sequence[float], float | Sequence[float]]
Space = tuple[Coordinate, ...]


class Problem:
    """The sizes that a `Game` and a `BlackBox` both declare."""

    T: float  # the horizon; that of a `Game` may be infinite
    N: int  # the number of Euler steps, if the horizon is finite
    dt: float  # their length, if it is not
    state_dim: int = 1
    action_dim: int = 1
    period: float | None = None  # if set, every state coordinate lives on [0, period)
    initial_belief: float | None = None  # the mean flow m⁰; None plays out the initial policy

    def default_entropy(self) -> Regulariser:
        """Return the entropy that `solve` takes when it is given none."""
        return ShannonEntropy(1.0)

    def default_policy(self) -> Policy:
        """Return the policy that `solve` learns when it is given none."""
        return self.parametric_policy()

    def parametric_policy(self) -> Policy:
        """Return the policy that policy gradient learns in place of an `AutoPolicy`."""
        return LinearPolicy()


class Coefficients(NamedTuple):
    """One step's drift [..., d], diffusion [..., d] and running reward [...]."""

    drift: Tensor | float
    diffusion: Tensor | float
    reward: Tensor | float


class _Dimension:
    """The number of coordinates in a game's space `key`, or 1 if it declares none."""

    def __init__(self, key: str) -> None:
        self.key = key

    def __get__(self, game: Problem | None, owner: type) -> int:
        return 1 if game is None else len(coordinates_of(game, self.key)) or 1


class Game(Problem, ABC):
    """dX = b dt + σ dW + σ⁰ dW⁰, with the reward ∫ e^(-βt) r dt + e^(-βT) g, to be maximised.

    Every function is batched: `x` is [..., d], `u` is [..., k] and `t` is a tensor without axes.
    Reduce over the last axis only. `crowd` holds the population at time `t`, and its moments
    broadcast against `x` and `u`. A function whose value is constant may return a number.

    With `T = math.inf` the game is stationary. It has a `dt` in place of `N` and of a terminal
    reward, and `initial` is only the first guess of the crowd. With no `discount` the long-run
    average reward counts.

    At most one event, a switch or a jump, follows each Euler step. Its probability is δ times its
    mean rate.

    `action_bounds` may be a method of (t, x, crowd) that returns (low, high), each a number or
    [..., k]. To do without an optional method that it inherits, a subclass sets it to None.
    """

    state_space: Space | None = None  # a `Real`, `Positive`, `Circle` or `Finite` for each
    action_space: Space | None = None
    price_space: Space | None = None  # a `Real` or `Positive` for each market
    state_dim: int = _Dimension("state_space")  # type: ignore[assignment]
    action_dim: int = _Dimension("action_space")  # type: ignore[assignment]
    common_dim: int = 0  # the number of Brownian motions W⁰ that all agents share
    quadrature_nodes: int = 5  # Gauss-Hermite nodes for one action, where they prove enough
    noise_dim: int | None = None  # if set, `diffusion` is a matrix for this many Brownian motions
    discount: float = 0.0  # β
    action_bounds: Any = None  # (low, high), each a number or one for each coordinate; or a method
    state_bounds: Bounds | None = None
    boundary: str | None = None  # what the `state_bounds` do: "reflect", "absorb" or "clamp"

    @property
    def initial_dim(self) -> int:
        """How many standard normal numbers `initial` reads for each agent."""
        return self.state_dim

    def default_policy(self) -> Policy:
        return AutoPolicy()

    @abstractmethod
    def initial(self, z: Tensor) -> Tensor:
        """Map standard normal noise [..., initial_dim] to initial states [..., d]."""

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        """Return the drift b, [..., d]. It is needed unless all states are `Finite`, as is σ."""
        return 0.0

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        """Return the volatility σ: [..., d] for independent noises, or [..., d, noise_dim]."""
        return 0.0

    @abstractmethod
    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        """Return the running reward r, [...], without the entropy bonus."""

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor | float:
        """Return the terminal reward g, [...]. It is needed if the horizon is finite."""
        return 0.0

    def common_diffusion(self, *arguments: Any, **named: Any) -> Tensor | float:
        """Return the common noise's volatility σ⁰, [..., d, common_dim].

        It takes (t, x, u, crowd) or (t, x, crowd), and is needed only if `common_dim` is positive.
        """
        raise NotImplementedError("define it, or set common_dim to 0")

    def exits(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor | bool:
        """Tell whether an agent whose step ends at `x`, before any mirroring, leaves. Optional.

        `t` is the end of that step, and `crowd` the one in which it began.
        """
        return False

    def exit_reward(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor | float:
        """Return what an agent is paid on leaving, [...]. It takes the arguments of `exits`."""
        return 0.0

    def entrants(self, z: Tensor, crowd: Crowd) -> Tensor:
        """Map standard normal noise to the states of those who replace leavers. Optional.

        It is for a game without an end, where `initial` serves unless this is defined.
        """
        return self.initial(z)

    def switching(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        """Return the rates [..., n] into each value of a `Finite` state. Optional.

        Several finite coordinates count as one, in row-major order.
        """
        return 0.0

    def jump_rates(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        """Return the rates [..., J] of J kinds of jump. Optional, but it needs `jump_sizes`."""
        return 0.0

    def jump_sizes(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        """Return what each kind of jump adds to the state, [..., J, d]."""
        return 0.0

    def excess_demand(self, t: Tensor, crowd: Crowd) -> Tensor:
        """Return the excess demand [C, 1, p], which `crowd.price` brings to 0 in every step.

        It is needed if there is a `price_space`.
        """
        raise NotImplementedError("define it, or remove price_space")

    def relaxed(self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd) -> Coefficients:
        """Return ∫bπ, √∫σ²π and ∫rπ for a normal law. Optional: quadrature stands in for it."""
        raise NotImplementedError


def coordinates_of(game: Problem, key: str) -> Space:
    """Read a game's `state_space`, `action_space` or `price_space`. It is empty if it has none."""
    space = getattr(game, key) if isinstance(game, Game) else None
    if space is None:
        return ()
    listed = isinstance(space, tuple | list)
    # A game may have no markets, but it has a state and an action.
    enough = listed and (len(space) > 0 or key == "price_space")
    if not enough or not all(isinstance(each, Coordinate) for each in space):
        remedy = "give a tuple with one instance for each coordinate, such as (mfg.Positive(),)"
        raise SettingError(key, space, remedy)
    return tuple(space)
