"""Plays episodes of an `Environment`. Its agents are the crowd, so they explore only as it does."""

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import Array, Mask, as_array
from mfgtorch.entropy import Regulariser
from mfgtorch.errors import GameError, NotFiniteError, SettingError
from mfgtorch.games import Environment
from mfgtorch.policies import Layout, Plan, Policy, plans_of
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.simulation.adapters import Adapter, ParallelAdapter, VectorAdapter
from mfgtorch.simulation.episodes import Episodes, OpaqueSimulator
from mfgtorch.simulation.repeatability import (
    FLAWS,
    has_frozen_noise,
    normalisers_of,
    warn_of_normalisers,
    warn_of_seeding,
)
from mfgtorch.simulation.simulator import layout_of
from mfgtorch.spaces import Law, among, restricted

_CALL, _LOOP = 250, 16  # the costs of one step of an episode, and of stepping one agent in Python
_CHECKED = 0.05  # the share of a budget that the check of the seeding may take


class EnvironmentSimulator(OpaqueSimulator):
    """Seeds each episode from the run's generator, so that a run repeats and resumes exactly."""

    interacts = True

    def __init__(
        self, game: Environment, entropy: Regulariser, device: torch.device | str = "cpu"
    ) -> None:
        super().__init__(game, entropy, device)
        self.game, self.crowd_size = game, game.agents
        self.adapter: Adapter = ParallelAdapter(game) if game.parallel else VectorAdapter(game)
        self.cost = 1 + _CALL / game.agents + _LOOP * game.looped

    def layout(self) -> Layout:
        adapter = self.adapter
        self.usage.count(pilots=self.crowd_size)
        x, playing = adapter.reset(0)
        self.usage.count(pilots=-adapter.absent)
        try:
            adapter.check_finite("observations", x, playing)
        except NotFiniteError as error:  # nothing has diverged yet
            raise GameError(str(error)) from None
        self._check_entropy()
        start, checked = torch.from_numpy(x[playing]), 2 * (self.crowd_size - adapter.absent)
        if not warn_of_normalisers(adapter) and checked <= _CHECKED * self.usage.allowance:
            self.usage.count(pilots=checked)
            warn_of_seeding(adapter, (x, playing))
        return layout_of(self.game, start if len(start) > 1 else start.repeat(2, 1), False)

    def flaw(self) -> str | None:
        return next((FLAWS[name] for name in normalisers_of(self.adapter)), None)

    def repeats_itself(self, episodes: Episodes) -> bool:
        starts = [episodes.states[0, episodes.episode == number] for number in range(2)]
        if not torch.equal(*starts):
            return False
        self.usage.count(pilots=2 * len(starts[0]))
        return has_frozen_noise(self.adapter)

    def observe(
        self, policy: Policy, paths: int, generator: torch.Generator, field: MeanField | None = None
    ) -> Episodes:
        return self._episodes(policy, paths, generator, "trajectories")

    def population(
        self,
        policy: Policy,
        particles: int,
        generator: torch.Generator,
        previous: MeanField | None = None,
        lagged: bool = False,
    ) -> MeanField:
        return self._episodes(policy, particles, generator, "particles").flow(policy, particles)

    def check_first(self, episodes: Episodes) -> None:
        last = int(episodes.length.max())
        alike = bool((episodes.length == last).all())
        if last < self.steps and (alike or not episodes.terminated[episodes.length == last].any()):
            remedy = f"the environment ends every episode within {last} steps; give at most that"
            raise SettingError("model.N", self.steps, remedy)

    def _check_entropy(self) -> None:
        """Refuse cross-entropy as soon as a mask forbids something."""
        if self.entropy.cross_entropy and not self.adapter.allowed.all():
            remedy = "the cross-entropy of an action that action_mask forbids is infinite"
            raise SettingError("entropy", "ee", f"{remedy}; use entropy=se")

    @torch.no_grad()
    def _episodes(
        self, policy: Policy, paths: int, generator: torch.Generator, kind: str
    ) -> Episodes:
        """Play whole episodes while `paths` has room for one, and count those who took part."""
        room, plans, episodes = self.rounded_up(paths), plans_of(policy), []
        self.usage.count(**{kind: room})
        while room >= self.crowd_size:
            episodes.append(self._episode(policy, plans, generator))
            room -= self.crowd_size - self.adapter.absent
        self.usage.count(**{kind: -room})
        return Episodes.joined(episodes)

    def _bonuses(self, states: States, law: Law, drawn: Tensor, playing: Mask) -> Array:
        """Return the regulariser's bonus for the `drawn` actions of those who are `playing`."""
        players = torch.from_numpy(playing).to(self.device)
        crowd = Crowd.playing(states, among(law, players))
        return as_array(self.bonus(states.particles[None], drawn[:, :, players], crowd)[0, 0])

    def _episode(self, policy: Policy, plans: list[Plan], generator: torch.Generator) -> Episodes:
        game = self.game
        adapter = self.adapter
        count, space = self.crowd_size, policy.layout.state_space
        x, entered = adapter.reset(int(torch.randint(2**31, (), generator=generator)))
        adapter.check_finite("observations", x, entered)
        states = np.zeros((self.steps + 1, count, game.state_dim))
        actions = np.zeros((self.steps, count, game.action_dim))
        rewards, length = np.zeros((self.steps, count)), np.zeros(count, np.int64)
        forbidden = np.zeros((self.steps, *adapter.allowed.shape), bool)
        playing, left, states[0, entered] = entered.copy(), np.zeros(count, bool), x[entered]
        for step, plan in enumerate(plans):
            adapter.step, seen = step, torch.from_numpy(np.nan_to_num(x, posinf=0, neginf=0))
            crowd = States.within(
                space, seen[None, torch.from_numpy(playing)].to(self.device), step
            )
            self._check_entropy()
            law = policy.act(plan, seen.to(self.device)[None, None], crowd)
            law = restricted(law, torch.from_numpy(adapter.allowed).to(self.device))
            forbidden[step] = playing[:, None] & ~adapter.allowed
            drawn = law.sample(generator)
            u = adapter.as_actions(drawn.cpu().numpy().reshape(count, -1))
            actions[step] = u.reshape(count, -1) - game.starts["action"]
            landed, paid, terminated, truncated, x = adapter.advance(u, playing)
            adapter.check_finite("observations", landed, playing)
            adapter.check_finite("rewards", paid, playing)
            states[step + 1] = np.where(playing[:, None], landed, 0.0)
            rewards[step] = np.where(playing, paid, 0.0)
            if self.bonus_regulariser:
                rewards[step, playing] += self._bonuses(crowd, law, drawn, playing)
            length += playing
            left |= playing & terminated
            playing &= ~(terminated | truncated)
            if not playing.any():
                break
        if not forbidden.any():
            forbidden = forbidden[..., :0]
        steps = (states, actions, actions[..., :0], rewards)
        parts = (*steps, length, left, 0 * length, 0.0 * length, forbidden)
        episode = Episodes(*(torch.from_numpy(part).to(self.device) for part in parts))
        return episode if entered.all() else episode.rows(episode.length.nonzero()[:, 0])
