"""The population's mean Hamiltonian in one step, as a function of the crowd that the game reads."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.arrays import like
from mfgtorch.bellman.events import Anchor, EventPrices
from mfgtorch.bellman.externality import replaced_actions
from mfgtorch.bellman.hamiltonian import Integrands
from mfgtorch.bellman.problem import BellmanProblem
from mfgtorch.errors import SettingError
from mfgtorch.model import Events, Model
from mfgtorch.population import Crowd


@dataclass(frozen=True)
class WeightedStates:
    """States [C, n, d] with their shares [C, n] of a crowd."""

    x: Tensor
    shares: Tensor

    @staticmethod
    def even(x: Tensor) -> "WeightedStates":
        return WeightedStates(x, torch.full_like(x[..., 0], 1 / x.shape[-2]))

    def mean(self, values: Tensor) -> Tensor:
        return torch.where(self.shares != 0, self.shares * values, 0.0).sum(-1)


@dataclass(frozen=True)
class FinalWelfare:
    """The mean terminal reward of `agents`, whose own crowd is `crowd`."""

    model: Model
    agents: WeightedStates
    crowd: Crowd

    def __call__(self, crowd: Crowd) -> Tensor:
        x = self.agents.x
        return self.agents.mean(like(x, self.model.calls.terminal_reward(x, crowd)))


@dataclass(frozen=True)
class Welfare:
    """The mean of r + p·b + q·σ², and of any exit reward, with actions and prices held fixed."""

    model: Model
    agents: WeightedStates
    actions: Tensor  # [Q, C, n, k]
    weights: Tensor  # [Q, C or 1, n or 1]
    p: Tensor  # it may have an entry for each action
    q: Tensor
    landed: WeightedStates | None = None  # where the step ends, if agents can leave
    final: FinalWelfare | None = None  # in the last step, whose actions the final crowd repeats
    prices: EventPrices | None = None
    ends: tuple[Tensor, Tensor] | None = None  # of the actions in their own crowd, if they vary
    temperature: float = 0.0

    @staticmethod
    def of(
        problem: BellmanProblem,
        u: Tensor,
        weights: Tensor,
        landed: WeightedStates | None,
        final: FinalWelfare | None,
    ) -> "Welfare":
        """Price the actions `u` of agents at the states of `problem`, who have its weights."""
        model = problem.model
        x = problem.model.state_space.state(problem.x)
        t = model.times[problem.crowd.step]
        states = x.expand(len(u), *x.shape)
        parts = model.dynamics.integrands(t, states, u, problem.crowd, problem.with_common)
        table = Integrands(*(part.nan_to_num(0, 0, 0) for part in parts))
        _, drift, sigma_sq = table if model.sampled else table.average(weights)
        events = None
        prices = None
        if each := problem.events_under(u):
            prices = EventPrices.of(problem, drift, sigma_sq, each)
            events = Events.joined(each) if model.sampled else Anchor.of(problem, u, weights).events
        _, p, q, _ = problem.after(drift, sigma_sq, events)
        agents = WeightedStates(x, problem.weights)
        ends = problem.action_space.ends(x) if model.calls.varying_bounds else None
        return Welfare(
            model, agents, u, weights, p, q, landed, final, prices, ends, problem.temperature
        )

    def actions_in(self, crowd: Crowd) -> tuple[Tensor, Tensor | float]:
        """Return the actions, which keep their places between bounds that `crowd` may move.

        Also return the entropy [C, n] that this adds.
        """
        if self.ends is None:
            return self.actions, 0.0
        low, high = self.ends
        new_low, new_high = self.model.actions_at(self.agents.x, crowd).ends(low)
        up = torch.where(low.isfinite(), new_low - low.nan_to_num(neginf=0), 0.0)
        down = torch.where(high.isfinite(), new_high - high.nan_to_num(posinf=0), 0.0)
        width = (high - low).clamp_min(1e-300)
        between = width.isfinite()
        share = torch.where(between, (self.actions - low) / width, 1.0 * high.isfinite())
        growth = torch.where(between, (down - up) / width, 0.0)
        return self.actions + torch.lerp(up, down, share), growth.log1p().sum(-1)

    def __call__(self, crowd: Crowd) -> Tensor:
        model = self.model
        x = self.agents.x
        t = model.times[crowd.step]
        states = x.expand(len(self.actions), *x.shape)
        with_common = self.p.shape[-1] > x.shape[-1]
        u, entropy = self.actions_in(crowd)
        reward, drift, noise = model.dynamics.integrands(t, states, u, crowd, with_common)
        hamiltonian = reward + (self.p * drift).sum(-1) + (self.q * noise).sum(-1)
        hamiltonian = hamiltonian + self.temperature * entropy
        if self.prices:
            hamiltonian = hamiltonian + self.prices(model.events.at(t, states, u, crowd))
        if model.action_space.choices:
            hamiltonian = hamiltonian.where(reward != -torch.inf, 0.0)
        total = self.agents.mean((self.weights * hamiltonian).sum(0))
        if self.landed is not None:
            total = total + self.landed.mean(self._exit_rewards(self.landed.x, crowd)) / model.delta
        if final := self.final:
            kept = (final.crowd.alive / crowd.alive.detach().clamp_min(1e-300)).flatten()
            ending = final(replaced_actions(final.crowd, crowd))
            total = total + model.discount_factor / model.delta * kept * (
                ending - final(final.crowd)
            )
        return total

    def _exit_rewards(self, x: Tensor, crowd: Crowd) -> Tensor:
        _, gone, reward, _ = self.model.transition.arrive(self.model.times[crowd.step], x, crowd)
        assert gone is not None
        if not torch.equal(gone, vars(self).setdefault("_gone", gone)):
            remedy = "it differentiates the game by the crowd, so exits may not read the crowd"
            raise SettingError("goal", "planner", remedy)
        return like(x, reward)
