"""What a simulator that owns its noise shows: the paths of agents, in episodes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.arrays import like
from mfgtorch.entropy import Regulariser, bonus_at, has_bonus
from mfgtorch.errors import BonusError, MfgError, NotFiniteError, summary
from mfgtorch.games import Problem
from mfgtorch.policies import Policy, plans_of
from mfgtorch.population import Crowd, MeanField, States
from mfgtorch.simulation.simulator import Simulator
from mfgtorch.spaces import restricted

GROUPS = 8  # of episodes, whose scatter gives the error bars


class Episodes(NamedTuple):
    """The paths of n agents. Entries beyond a path's length mean nothing."""

    states: Tensor  # [N + 1, n, d]
    actions: Tensor  # [N, n, k]: the action taken, or the mean of the law that was handed over
    variances: Tensor  # [N, n, k] of that law, or [N, n, 0] for an action taken
    rewards: Tensor  # [N, n]; a total stands in the path's last step
    length: Tensor  # [n], the steps played
    terminated: Tensor  # [n], whether the game ended for it there, and not only its record
    episode: Tensor  # [n]; agents of one episode were in one crowd
    remainder: Tensor  # [n], what is left of a total once it has been shared out between the steps
    forbidden: Tensor  # [N, n, A], the finite actions that a mask has ruled out; [N, n, 0] if none

    @staticmethod
    def joined(parts: Sequence["Episodes"]) -> "Episodes":
        """Concatenate the paths of all `parts`, and number their episodes on."""
        numbered, count = [], 0
        width = max(part.forbidden.shape[2] for part in parts)
        for part in parts:
            forbidden = part.forbidden
            if not part.masked:
                forbidden = forbidden.new_zeros(*forbidden.shape[:2], width)
            numbered.append(part._replace(episode=part.episode + count, forbidden=forbidden))
            count += part.episodes
        columns = zip(*numbered, strict=True)
        return Episodes(*(torch.cat(column, min(column[0].ndim - 1, 1)) for column in columns))

    @property
    def size(self) -> int:
        return len(self.length)

    @property
    def relaxed(self) -> bool:
        """Whether the simulator was handed laws, and not actions."""
        return self.variances.shape[2] > 0

    @property
    def masked(self) -> bool:
        """Whether some action has been forbidden."""
        return self.forbidden.shape[2] > 0

    def allowed(self, step: int | Tensor, rows: slice | Tensor = slice(None)) -> Tensor:
        """Return the masks [m, A] of some paths in a step, or [m, 1] if none forbids anything."""
        forbidden = self.forbidden[step, rows]
        return ~forbidden if self.masked else forbidden.new_ones(len(forbidden), 1)

    @property
    def episodes(self) -> int:
        return int(self.episode.max()) + 1

    @property
    def entries(self) -> int:
        """The count of all the numbers that it holds."""
        return sum(part.numel() for part in self)

    def rows(self, index: Tensor) -> "Episodes":
        """Select the paths `index`."""
        return Episodes(*(part.index_select(min(part.ndim - 1, 1), index) for part in self))

    def groups(self) -> Tensor:
        """Give each path a group. An episode's agents share their crowd, so they stay together."""
        enough = self.episodes >= GROUPS
        return (self.episode if enough else torch.arange(self.size).to(self.episode)) % GROUPS

    def by_agent(self) -> "Episodes":
        """Regroup the paths, so that those at the same place in each episode stay together."""
        places = torch.arange(self.size, device=self.episode.device)
        return self._replace(
            episode=(places - torch.searchsorted(self.episode, self.episode)) % GROUPS
        )

    def alive(self) -> Tensor:
        """Estimate the share still in the game, [N + 1], after Kaplan and Meier (1958)."""
        steps = torch.arange(1, len(self.states), device=self.length.device)[:, None]
        gone = ((self.length == steps) & self.terminated & (steps < len(self.actions))).sum(1)
        playing = (self.length >= steps).sum(1).to(self.rewards)
        kept = torch.where(playing > 0, 1 - gone / playing, 0.0)
        return torch.cat([torch.ones_like(kept[:1]), kept.cumprod(0)])

    @torch.no_grad()
    def flow(self, policy: Policy, particles: int) -> MeanField:
        """Return the crowd of all these agents, who have followed `policy`."""
        steps, crowds = len(self.actions), list[Crowd]()
        plans, alive = plans_of(policy), self.alive()
        places = torch.arange(min(particles, self.size), device=alive.device)
        for step in range(steps + 1):
            present = self.length >= min(step + 1, steps)
            x = self.states[step, present]
            x = x if len(x) else crowds[-1].particles[0]
            states = States.within(
                policy.layout.state_space, x[None], step, alive=alive[step].view(1, 1, 1)
            )
            kept = places * len(x) // len(places)
            states = replace(states, particles=x[None, kept])
            if step == steps:
                crowds.append(crowds[-1].moved(states))
            else:
                law = policy.act(plans[step], states.particles[None], states)
                if present.any():
                    law = restricted(law, self.allowed(step, present)[kept])
                crowds.append(Crowd.playing(states, law))
        return MeanField(tuple(crowds), alive.new_zeros(steps, 1, 1, 0))


class OpaqueSimulator(Simulator):
    """A simulator that can be neither looked into nor put in a chosen state."""

    crowd_size = 1  # it plays multiples of this many paths
    cost = 1.0  # a guess at a transition's, beside that of learning from it
    interacts = False  # whether the agents that it plays are the crowd

    def __init__(self, game: Problem, entropy: Regulariser, device: torch.device | str) -> None:
        super().__init__(game, entropy, device)
        # The run's own, if it has a bonus. Annealing replaces `entropy`, but leaves that as it is.
        self.bonus_regulariser = entropy if has_bonus(entropy) else None

    def bonus(self, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        """Return what the regulariser's bonus pays in one step, for the actions `u` [..., k]."""
        assert self.bonus_regulariser is not None
        t = x.new_tensor(crowd.step * self.delta)
        name = f"{type(self.bonus_regulariser).__name__}.bonus"
        try:
            value = bonus_at(self.bonus_regulariser, t, x.expand(*u.shape[:-1], -1), u, crowd)
        except MfgError:
            raise
        except Exception as error:
            raise BonusError(f"{name} raised {summary(error)} in step {crowd.step}") from error
        value = like(x, value).expand(u.shape[:-1])
        if not value.isfinite().all():
            remedy = "keep it finite for every action that the simulator allows"
            raise NotFiniteError(f"{name} is not finite in step {crowd.step}; {remedy}")
        return self.delta * value

    def rounded_up(self, paths: float) -> int:
        """Round `paths` up to a number that the simulator can play."""
        return self.crowd_size * math.ceil(paths / self.crowd_size)

    def observe(
        self, policy: Policy, paths: int, generator: torch.Generator, field: MeanField | None
    ) -> Episodes:
        """Play agents who explore as `policy` does: in `field`, unless they are the crowd."""
        raise NotImplementedError

    def follow(
        self, policy: Policy, paths: int, generator: torch.Generator, field: MeanField
    ) -> Episodes:
        """Play agents who do just what `policy` says."""
        return self.observe(policy, paths, generator, field)

    @torch.no_grad()
    def bonuses(self, data: Episodes, policy: Policy, field: MeanField) -> Tensor:
        """Return the entropy's part of each step's payoff, [N, n]."""
        crowds = field.crowds[:-1]
        laws = (policy(crowd.step, data.states[crowd.step, None], crowd) for crowd in crowds)
        laws = (restricted(law, data.allowed(step)) for step, law in enumerate(laws))
        times = (crowd.step * self.delta for crowd in crowds)
        bonuses = map(self.entropy.reward, times, laws, crowds)
        return self.delta * torch.cat([bonus.expand(1, data.size) for bonus in bonuses])

    def flaw(self) -> str | None:
        """Say what would make any answer that of another problem, if anything does."""
        return None

    def repeats_itself(self, episodes: Episodes) -> bool:
        """Tell whether each agent has met the same noise in all these `episodes`."""
        return False

    def check_first(self, episodes: Episodes) -> None:
        """Refuse a problem whose first `episodes` show that it was declared wrongly."""
