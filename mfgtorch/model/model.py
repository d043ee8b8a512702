"""A game as solvers see it."""

import math

import torch
from torch import Tensor

from mfgtorch.errors import GameError
from mfgtorch.games import Game, delta_of, is_stationary, steps_of
from mfgtorch.model.calls import Calls
from mfgtorch.model.dynamics import Dynamics
from mfgtorch.model.spaces import price_box, spaces_of
from mfgtorch.model.stages import Discount, Exit, Stage
from mfgtorch.model.support import Support
from mfgtorch.model.tensors import on_cpu
from mfgtorch.model.traits import defines, discount_of, exit_cause, replaces_leavers
from mfgtorch.model.transition import Step, Transition
from mfgtorch.population import Crowd, States
from mfgtorch.spaces import ActionSpace, Law, LocalActions, text_of


class Model:
    """The sizes, spaces, dynamics and transition of `game`, which is the population `name`.

    With `sampled`, each agent draws one action in each step, in place of the relaxed dynamics. A
    finite action is always drawn, since nobody can take a fraction of one.
    """

    def __init__(
        self, game: Game, sampled: bool = False, device: torch.device | str = "cpu", name: str = ""
    ) -> None:
        if torch.device(device) == torch.device("cpu"):  # as for a grid, or for a loaded run
            game = on_cpu(game)
        self.game = game
        self.name = name
        self.device = torch.device(device)
        self.steps = steps_of(game)
        self.delta = delta_of(game)
        self.stationary = is_stationary(game)  # if so, its one step repeats
        self.clock = torch.arange(self.steps, dtype=torch.float64, device=device) * self.delta
        self.times = self.clock.unbind()
        self.state_dim = game.state_dim
        self.action_dim = game.action_dim
        self.initial_dim = game.initial_dim
        self.common_dim = game.common_dim
        self.state_space, self.action_space = spaces_of(game)
        self.is_tabular = self.state_space.all_finite and self.action_space.choices is not None
        self.sampled = sampled or self.action_space.choices is not None
        self.discount_rate = discount_of(game)
        self.has_exits = exit_cause(game) is not None
        self.replaces_leavers = replaces_leavers(game)
        self.discount_factor = math.exp(-self.discount_rate * self.delta)
        self.price_box = price_box(game)  # if this population trades in any market
        self.calls = Calls(game)
        self.dynamics = Dynamics(self.calls, self.state_space, self.sampled, self.device)
        self.covariance = self.dynamics.covariance
        self.events = self.dynamics.events
        self.exit = Exit(self.calls, self.state_space) if self.has_exits else None
        stages: list[Stage] = [Discount(self.discount_factor)] if self.discount_rate else []
        stages += [self.exit] if self.exit else []
        self.transition = Transition(self.dynamics, self.state_space, tuple(stages), self.delta)
        counts = enumerate(self.state_space.counts)
        levels = {axis: tuple(map(float, range(count))) for axis, count in counts if count}
        self.is_initial_checked = False
        self.support = Support(levels)  # `probe_supports` finds out more

    @property
    def has_boundary(self) -> bool:
        """Whether the continuation value differs from the next value at walls, exits or seams."""
        return self.has_exits or self.state_space.walls is not None or self.state_space.seamed

    @property
    def averages(self) -> bool:
        """Whether the payoff is the long-run average reward, since nothing ends or fades."""
        return self.stationary and not (self.discount_rate or self.has_exits)

    def noise_width(self, sampled: bool = True) -> int:
        """Count the numbers that one agent's step reads, for its noise, action and any event."""
        return self.state_dim + sampled * self.action_dim + bool(self.events)

    def start(self, z: Tensor) -> Tensor:
        """Map standard normal noise to initial states."""
        return self._placed("initial", self.calls.initial(z))

    def entrants(self, z: Tensor, crowd: Crowd) -> Tensor:
        """Map standard normal noise to the states of those who replace the agents that leave."""
        if not defines(self.game, "entrants"):
            return self.start(z)
        return self._placed("entrants", self.calls("entrants", None, z, None, crowd))

    def actions_at(self, x: Tensor, crowd: States) -> ActionSpace:
        """Return the actions that are allowed at the states `x` [..., n, d] in `crowd`."""
        if not self.calls.varying_bounds:
            return self.action_space
        if crowd.step >= self.steps:  # nobody acts at the end, which repeats the last actions
            crowd = crowd.numbered(self.steps - 1)
        t = self.times[crowd.step]
        crowd = self.undecided(crowd)
        if x.ndim > 2:
            return self.calls.admitted(t, x, crowd).space
        space = self.calls.admitted(t, x.expand(len(crowd.mean), *x.shape), crowd).space
        return LocalActions(space.box, space.low.squeeze(0), space.high.squeeze(0))

    def undecided(self, states: States) -> Crowd:
        """Return a crowd at `states` for `action_bounds`, which may not read its actions."""
        if isinstance(states, Crowd):
            return states
        return Crowd.trying(states, states.mean.new_zeros(len(states.mean), 1, self.action_dim))

    def _placed(self, name: str, x: Tensor) -> Tensor:
        """Check the states `x` that the function `name` has drawn."""
        space = self.state_space
        outside = space.outside(x)
        if not outside.any():
            return space.wrap(x)
        *agent, axis = outside.nonzero()[0].tolist()
        if axis in space.finite:
            remedy = "as (n * torch.special.ndtr(z)).floor().clamp_max(n - 1) is"
        elif axis in space.positive:
            remedy = "as z.exp() is"
        else:
            remedy = "as low + (high - low) * torch.special.ndtr(z) is"
        raise GameError(
            f"{type(self.game).__name__}.{name} starts agents outside the game's states, as at "
            f"x={text_of(x[tuple(agent)])}; coordinate {axis} must be {space.range_of(axis)}, "
            f"{remedy}"
        )

    def step(
        self,
        t: Tensor,
        x: Tensor,
        action: Law,
        crowd: Crowd,
        noise: Tensor,
        common: Tensor,
        paid: bool = True,
    ) -> Step:
        """Take one step with agents who play `action` in `crowd`."""
        motion = self.dynamics.motion(t, x, action, crowd, noise, paid)
        return self.transition.sample(t, x, motion, crowd, noise, common, paid)
