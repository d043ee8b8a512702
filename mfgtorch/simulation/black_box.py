"""Drives a simulator that the solver can neither look into nor seed."""

import math

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array
from mfgtorch.entropy import Regulariser
from mfgtorch.errors import GameError, MfgError, NotFiniteError, summary
from mfgtorch.games import BlackBox
from mfgtorch.policies import Layout, LinearPolicy, Policy
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.simulation.episodes import GROUPS, Episodes, OpaqueSimulator
from mfgtorch.simulation.simulator import Request, layout_of
from mfgtorch.spaces import Gaussian, StateSpace, dithered_nodes, draw_like

_CHUNK = 2**15  # agents in one call of `simulate`
_PILOTS = 1024  # agents in the first call, which checks the simulator
_SCATTER, _SWING = 0.6, 0.38  # shares of the variance, for an explorer's mean and its variance


class _Agents:
    """B parameter vectors with n agents each, who watch `field`, or each other if it is None."""

    crowd: Crowd
    mean: Array

    def __init__(
        self,
        simulator: "BlackBoxSimulator",
        policy: Policy,
        vectors: Tensor,
        paths: int,
        field: MeanField | None,
    ) -> None:
        self._simulator, self._game = simulator, simulator.game
        self._policy, self._plans, self._field = policy, policy.plan(vectors).steps(), field
        self.shape = (len(vectors), 1, paths)
        self.bonus = vectors.new_zeros(self.shape)
        self.step_bonuses: list[Tensor] = []  # what the regulariser's bonus pays in each step
        self.shown = 0
        self.record: list[Crowd] | None = None  # their own crowds, if this is set to a list

    def act(self, x: Array) -> tuple[Array, Array]:
        step, states = self.shown, self._read(x, final=False)
        seen = self._field[step] if self._field else States.of(states[0], self._game.period, step)
        action = Gaussian(*self._policy.act(self._plans[step], states, seen))
        if self.record is not None:
            empirical = States.of(states[0].clone(), self._game.period, step)
            self.record.append(Crowd.acting(empirical, action.mean[0].clone(), action.variance[0]))
        self._show(step)
        handed = self._hand_over(action)
        if self._simulator.bonus_regulariser:
            points, weights = dithered_nodes(handed.mean)
            bonuses = self._simulator.bonus(states, handed.at(points), self.crowd)
            self.step_bonuses.append((weights[..., 0] * bonuses).sum(0).flatten())
        mean, variance = (a.expand_as(action.mean).flatten(0, 2).cpu().numpy() for a in handed)
        return mean.copy(), variance.copy()  # the simulator may write to them

    def finish(self, x: Array) -> None:
        states = self._read(x, final=True)
        if self.record is not None:
            empirical = States.of(states[0].clone(), self._game.period, len(self.record))
            self.record.append(self.record[-1].moved(empirical))
        self._show(-1)

    def _hand_over(self, action: Gaussian) -> Gaussian:
        delta = self._simulator.delta
        t = self.crowd.step * delta
        self.bonus += delta * self._simulator.entropy.reward(t, action, self.crowd)
        return action

    def _show(self, step: int) -> None:
        self.crowd = (self._field or self.record or [])[step]
        self.mean = self.crowd.mean[0, 0].cpu().numpy().copy()

    def _read(self, x: Array, final: bool) -> Tensor:
        game = self._game
        if (self.shown != game.N) if final else (self.shown >= game.N):
            raise self.misuse()
        wanted = (self.bonus.numel(), game.state_dim)
        if np.shape(x) != wanted:
            raise GameError(
                f"{type(game).__name__}.simulate showed states of shape {np.shape(x)} in step "
                f"{self.shown}; give [n, state_dim] = {wanted}"
            )
        states = torch.as_tensor(x, dtype=torch.float64).to(self.bonus).reshape(*self.shape, -1)
        if not math.isfinite(states.sum()) and not states.isfinite().all():
            raise NotFiniteError(
                f"{type(game).__name__}.simulate showed NaN or infinite states in step "
                f"{self.shown}; keep them finite for every action"
            )
        self.shown += 1
        return StateSpace(game.period).wrap(states)

    def misuse(self) -> GameError:
        """Build the error for calls that come in the wrong number or order."""
        return GameError(
            f"{type(self._game).__name__}.simulate must call agents.act N = {self._game.N} times, "
            "then agents.finish once"
        )


class _Recorded(_Agents):
    """Agents whose paths are kept.

    Given a `generator` they explore: each one's mean is scattered, and its variance is cut by as
    much on average. So together they take the policy's own actions, and what they find holds for
    it, whatever the shape of the game.
    """

    def __init__(
        self,
        simulator: "BlackBoxSimulator",
        policy: Policy,
        paths: int,
        field: MeanField,
        generator: torch.Generator | None,
    ) -> None:
        super().__init__(simulator, policy, policy.vector()[None], paths, field)
        self._generator, self._states, self._laws = generator, list[Tensor](), list[Gaussian]()

    def episodes(self, rewards: Tensor) -> Episodes:
        """Return their paths. They do not feel each other, so any of them make an episode."""
        means, variances = map(torch.stack, zip(*self._laws, strict=True))
        places = torch.arange(rewards.shape[1], device=rewards.device)
        length, terminated = torch.full_like(places, len(rewards)), places < 0
        states, number = torch.stack(self._states), places * GROUPS // len(places)
        remainder, forbidden = 0 * rewards[0], means[..., :0].bool()
        return Episodes(
            states, means, variances, rewards, length, terminated, number, remainder, forbidden
        )

    def _read(self, x: Array, final: bool) -> Tensor:
        states = super()._read(x, final)
        self._states.append(states[0, 0].clone())
        return states

    def _hand_over(self, action: Gaussian) -> Gaussian:
        mean, variance = (part.expand_as(action.mean)[0, 0] for part in action)
        if self._generator:
            mean = mean + (_SCATTER * variance).sqrt() * draw_like(mean, self._generator)
            wider = torch.rand(mean.shape, generator=self._generator, dtype=torch.float32) < 0.5
            variance = variance * (1 - _SCATTER + _SWING * (2 * wider.to(mean) - 1))
        self._laws.append(Gaussian(mean, variance))
        return Gaussian(mean[None, None], variance[None, None])


class BlackBoxSimulator(OpaqueSimulator):
    """Plays a `BlackBox`. Every trajectory has noise of its own, whatever is requested."""

    def __init__(
        self, game: BlackBox, entropy: Regulariser, device: torch.device | str = "cpu"
    ) -> None:
        super().__init__(game, entropy, device)
        self.game = game

    @torch.no_grad()
    def layout(self) -> Layout:
        """Find the layout, and check the simulator, on one population that plays N(0, 1)."""
        game, idle = self.game, LinearPolicy()
        idle.build(Layout(game.N, game.state_dim, game.action_dim))
        paths = int(min(_PILOTS, max(self.usage.allowance / 64, 2)))
        agents = _Agents(self, idle.to(self.device), idle.vector()[None], paths, None)
        agents.record = []
        self.usage.count(pilots=paths)
        try:
            self._play(agents)
        except NotFiniteError as error:  # nothing has diverged yet
            raise GameError(str(error)) from None
        return layout_of(game, agents.record[0].particles[0], common_noise=False)

    @torch.no_grad()
    def values(self, request: Request, vectors: Tensor, groups: int = 1) -> Tensor:
        sums, paths = [], request.paths
        self.usage.count(len(vectors) * paths)
        for rows in vectors.split(max(1, _CHUNK // paths)):
            counts = [min(_CHUNK, paths - done) for done in range(0, paths, _CHUNK)]
            batches = (_Agents(self, request.policy, rows, n, request.field) for n in counts)
            sums.append(torch.stack([self._totals(each).sum((1, 2)) for each in batches]).sum(0))
        return torch.cat(sums) / paths

    @torch.no_grad()
    def population(
        self,
        policy: Policy,
        particles: int,
        generator: torch.Generator,
        previous: MeanField | None = None,
        lagged: bool = False,
    ) -> MeanField:
        agents = _Agents(
            self, policy, policy.vector()[None], particles, previous if lagged else None
        )
        agents.record = []
        self.usage.count(particles=particles)
        self._play(agents)
        return MeanField(tuple(agents.record), agents.bonus.new_zeros(self.steps, 1, 1, 0))

    def observe(
        self, policy: Policy, paths: int, generator: torch.Generator, field: MeanField | None
    ) -> Episodes:
        assert field is not None
        return self._episodes(policy, paths, field, generator)

    def follow(
        self, policy: Policy, paths: int, generator: torch.Generator, field: MeanField
    ) -> Episodes:
        return self._episodes(policy, paths, field, None)

    @torch.no_grad()
    def _episodes(
        self, policy: Policy, paths: int, field: MeanField, generator: torch.Generator | None
    ) -> Episodes:
        self.usage.count(paths)
        calls = math.ceil(paths / _CHUNK)
        sizes = [(paths + call) // calls for call in range(calls)]
        batches = (_Recorded(self, policy, size, field, generator) for size in sizes)
        return Episodes.joined([agents.episodes(self._play(agents)) for agents in batches])

    def _totals(self, agents: _Agents) -> Tensor:
        return self._play(agents).sum(0).view(agents.shape) + agents.bonus

    def _play(self, agents: _Agents) -> Tensor:
        """Run the simulator, and return the rewards [N, n]."""
        count, name = agents.bonus.numel(), f"{type(self.game).__name__}.simulate"
        try:
            rewards = self.game.simulate(agents, count)
        except MfgError:
            raise
        except Exception as error:
            where = f"in step {max(agents.shown - 1, 0)}, with n={count}"
            raise GameError(f"{name} failed {where}; it raised {summary(error)}") from error
        if agents.shown != self.steps + 1:
            raise agents.misuse()
        if np.shape(rewards) not in ((count,), (count, self.steps)):
            raise GameError(
                f"{name} returned shape {np.shape(rewards)}; return one total reward for each "
                f"agent, ({count},), or one for each step, ({count}, {self.steps})"
            )
        paid = torch.as_tensor(rewards, dtype=torch.float64).to(agents.bonus).view(count, -1).T
        if (broken := ~paid.isfinite().all(1)).any():
            where = (
                f"for step {int(broken.nonzero()[0])}" if len(paid) > 1 else "after its last step"
            )
            raise NotFiniteError(
                f"{name} returned NaN or infinite rewards {where}; keep them finite for "
                "every action"
            )
        if agents.step_bonuses:
            paid = paid + torch.stack(agents.step_bonuses).sum_to_size(paid.shape)
        return torch.nn.functional.pad(paid, (0, 0, self.steps - len(paid), 0))
