"""The population's mean score in one step, as a function of the crowd that the game is shown."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.errors import SettingError
from mfgtorch.population import Crowd
from mfgtorch.simulation.dynamics import Dynamics, like
from mfgtorch.simulation.externality import replaced_actions


@dataclass(frozen=True)
class Agents:
    """States [C, n, d] with their shares [C, n] of a crowd."""

    x: Tensor
    shares: Tensor

    @staticmethod
    def even(x: Tensor) -> "Agents":
        return Agents(x, torch.full_like(x[..., 0], 1 / x.shape[-2]))

    def mean(self, values: Tensor) -> Tensor:
        return torch.where(self.shares != 0, self.shares * values, 0.0).sum(-1)


@dataclass(frozen=True)
class FinalWelfare:
    """The mean terminal reward of `agents`, whose own crowd is `crowd`."""

    dynamics: Dynamics
    agents: Agents
    crowd: Crowd

    def __call__(self, crowd: Crowd) -> Tensor:
        x = self.agents.x
        return self.agents.mean(like(x, self.dynamics.calls.terminal_reward(x, crowd)))


@dataclass(frozen=True)
class Welfare:
    """The mean of r + p·b + q·σ², and of any exit reward, with actions and prices held fixed."""

    dynamics: Dynamics
    agents: Agents
    actions: Tensor  # [Q, C, n, k]
    weights: Tensor  # [Q, C or 1, n or 1]
    slope: Tensor  # p, which may have an entry for each action
    bend: Tensor  # q
    landed: Agents | None = None  # where the step ends, if agents can leave
    final: FinalWelfare | None = None  # in the last step, whose actions the final crowd repeats

    def __call__(self, crowd: Crowd) -> Tensor:
        dynamics, x = self.dynamics, self.agents.x
        t, rate = dynamics.times[crowd.step], dynamics.keep / dynamics.delta
        states, shaken = x.expand(len(self.actions), *x.shape), self.slope.shape[-1] > x.shape[-1]
        reward, drift, square = dynamics.terms(t, states, self.actions, crowd, shaken)
        score = reward + (self.slope * drift).sum(-1) + (self.bend * square).sum(-1)
        total = self.agents.mean((self.weights * score).sum(0))
        if self.landed is not None:
            total = total + rate * self.landed.mean(self._prizes(self.landed.x, crowd))
        if final := self.final:
            kept = (final.crowd.alive / crowd.alive.detach().clamp_min(1e-300)).flatten()
            ending = final(replaced_actions(final.crowd, crowd))
            total = total + rate * kept * (ending - final(final.crowd))
        return total

    def _prizes(self, x: Tensor, crowd: Crowd) -> Tensor:
        dynamics = self.dynamics
        _, gone, reward = dynamics.walls.arrive(
            dynamics.times[crowd.step] + dynamics.delta, x, crowd
        )
        assert gone is not None
        if not torch.equal(gone, vars(self).setdefault("_gone", gone)):
            remedy = "it differentiates the game by the crowd, so exits may not read the crowd"
            raise SettingError("goal", "planner", remedy)
        return like(x, reward)
