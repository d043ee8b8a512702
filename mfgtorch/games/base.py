"""A game, as the functions b, σ, r, g and ν of the paper's section 2."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from mfgtorch.laws import Gaussian
from mfgtorch.policies import AutoPolicy, LinearPolicy, Policy
from mfgtorch.population import Crowd


class Problem:
    """The sizes that a `Game` and a `BlackBox` both declare."""

    T: float  # the horizon
    N: int  # the number of Euler steps
    state_dim: int = 1
    action_dim: int = 1
    period: float | None = None  # if set, every state coordinate lives on [0, period)
    initial_belief: float | None = None  # the mean flow m⁰; None plays out the initial policy

    def default_policy(self) -> Policy:
        """The policy that `solve` learns when it is given none."""
        return self.parametric_policy()

    def parametric_policy(self) -> Policy:
        """What takes the place of `AutoPolicy` where only an optimizer is named."""
        return LinearPolicy()


class Coefficients(NamedTuple):
    """One step's drift [..., d], diffusion [..., d] and running reward [...]."""

    drift: Tensor | float
    diffusion: Tensor | float
    reward: Tensor | float


class Game(Problem, ABC):
    """dX = b dt + σ dW + σ⁰ dW⁰, with the reward ∫ r dt + g, to be maximised.

    Every function is batched: `x` is [..., d], `u` is [..., k] and `t` is a tensor without axes.
    Reduce over the last axis only. `crowd` holds the population at time `t`, and its moments
    broadcast against `x` and `u`. A function whose value is constant may return a number.
    """

    common_dim: int = 0  # the number of Brownian motions W⁰ that all agents share
    quadrature_nodes: int = 5  # Gauss-Hermite nodes for one action, where they prove enough

    @property
    def initial_dim(self) -> int:
        """How many standard normal numbers `initial` reads for each agent."""
        return self.state_dim

    def default_policy(self) -> Policy:
        return AutoPolicy()

    @abstractmethod
    def initial(self, z: Tensor) -> Tensor:
        """ν, as a map from standard normal noise [..., initial_dim] to states [..., d]."""

    @abstractmethod
    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        """b, [..., d]."""

    @abstractmethod
    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        """σ, [..., d]: each coordinate has a Brownian motion of its own."""

    @abstractmethod
    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor | float:
        """r, [...], without the entropy bonus."""

    @abstractmethod
    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor | float:
        """g, [...]."""

    def common_diffusion(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor | float:
        """σ⁰, [..., d, common_dim]. Needed only if `common_dim` is positive."""
        raise NotImplementedError("define it, or set common_dim to 0")

    def relaxed(self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd) -> Coefficients:
        """∫bπ, √∫σ²π and ∫rπ for a normal law. Optional: quadrature stands in for it."""
        raise NotImplementedError

    def pure(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Coefficients:
        """b, σ and r together, under the pure action `u`."""
        return Coefficients(
            self.drift(t, x, u, crowd),
            self.diffusion(t, x, u, crowd),
            self.running_reward(t, x, u, crowd),
        )
