"""The objective of some agents' play, as autograd sees it through the game's own functions.

With weights w on the sites, laws π and next values V it is

    L = Σ_x w(x) (δ ∫ r π + β E V(landing)).

Only its gradient counts, by the game's parameters and by the crowds that the game reads. The laws
stay as they are, but they follow bounds that move. V is a table of NumPy's, so it enters by its
value and its slopes at each landing.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import MeshFunction
from mfgtorch.arrays import Array, Index, as_states, like
from mfgtorch.model import Events
from mfgtorch.model.initial_law import normal_points
from mfgtorch.population import Crowd, with_slope
from mfgtorch.solvers.grid.flow import Behaviour
from mfgtorch.solvers.grid.laws import PointLaws, SiteLaws, allowed_at
from mfgtorch.solvers.grid.linear.taped import TapedFlow
from mfgtorch.solvers.grid.step.arrival import MeshContinuation
from mfgtorch.solvers.grid.step.base import SELFISH, Bonus, GridStep, SearchEffort
from mfgtorch.solvers.grid.step.integrands import noise_entries
from mfgtorch.solvers.grid.step.mesh_step import MeshStep
from mfgtorch.solvers.grid.step.moves import Move
from mfgtorch.solvers.grid.step.subcell import points_within
from mfgtorch.solvers.grid.step.table_step import rewards_in, terminal_rewards_in, transitions_in
from mfgtorch.spaces import LocalActions

_FAINT = 1e-14  # a weight beside the largest, at which the game need not be defined
_DRAWS = 2**13  # of an initial law, for each of its normal numbers
_NUDGE = 1e-6  # of an action, in its distance from a bound or its size


class Acting(NamedTuple):
    """Agents of one step or several, with `weights` [steps, size] that may be taped.

    Their `behaviour` may be given again as `nodes`, which autograd follows in place of bounds.
    """

    weights: Tensor
    behaviour: Behaviour
    next_values: Array
    bonus: Bonus | None = None  # it counts where a bound moves their actions
    nodes: tuple[Tensor, Tensor] | None = None


def lagrangian(step: GridStep, flow: TapedFlow, play: Acting) -> Tensor:
    """Return L in the rows of `step`, whose crowds `flow` has taped."""
    if isinstance(step, MeshStep):
        return _MeshLagrangian(step, flow, play).total()
    model = step.model
    crowds = flow.crowds(np.arange(step.rows.start, step.rows.stop)).as_crowd
    times = flow.times[step.rows]
    shares = _nodes(step, play)[1]
    chances, targets, stays, paid = transitions_in(model, times, crowds)
    landed = model.discount_factor * stays * torch.from_numpy(play.next_values) + _finite(paid)
    ahead = landed[torch.arange(step.steps)[:, None, None], targets]
    q = model.delta * _finite(rewards_in(model, times, crowds)) + (chances * ahead).sum(-1)
    return (play.weights * shares * q).sum()


def final_rewards(step: GridStep, flow: TapedFlow, weights: Tensor) -> Tensor:
    """Sum the terminal reward with the `weights` [size]. The `step` is the last."""
    model = step.model
    crowd = flow.crowd(len(flow.steps))
    if model.is_tabular:
        return weights @ _finite(terminal_rewards_in(model, crowd))

    def reward(x: Tensor) -> Tensor:
        return _finite(like(x, model.calls.terminal_reward(x, crowd)).expand(x.shape[:-1]))[0]

    at_centres = reward(flow.states)
    with torch.no_grad():
        table = step.terminal_value(None, SearchEffort(0.0, selfish=True))
        plain = step.terminal_value(None, SELFISH)
    cells = np.flatnonzero(table != plain)
    return weights @ at_centres + _within_cells(flow, cells, weights, lambda x, _: reward(x))


def entering_values(flow: TapedFlow, draw: Callable[[Tensor], Tensor], values: Array) -> Tensor:
    """Return the mean of the table `values` under the law that `draw` makes of normal noise."""
    model = flow.model
    z, weights = normal_points(model.initial_dim, _DRAWS * model.initial_dim**2)
    y = model.state_space.chart(draw(as_states(z)[None]))[0, 0]
    if not (y.requires_grad and flow.mesh.lines):
        return torch.zeros(())
    function = MeshFunction(flow.mesh, values, cautious=False)
    slopes = function.jet(y.detach().numpy().T, np.zeros((flow.mesh.dim, 1))).gradient
    return (torch.from_numpy(weights * slopes).T * y).sum()


def rewards_within_cells(
    step: MeshStep, flow: TapedFlow, laws: SiteLaws, corrections: Array, weights: Tensor
) -> Tensor:
    """Sum what `subcell` adds to the rewards, at the sites that have such `corrections`."""
    model = step.model
    total = torch.zeros(())
    actions = laws.nodes(step.space_at(step.sites))
    usual = np.take_along_axis(actions.actions, actions.weights.argmax(0)[None, None], 1)[:, 0]
    for index, table in enumerate(corrections.reshape(step.steps, -1)):
        row = step.rows.start + index
        own = usual[:, index * len(table) : (index + 1) * len(table)]

        def reward(x: Tensor, cells: Index, row: int = row, own: Array = own) -> Tensor:
            u = as_states(own[:, cells])
            values = model.calls("running_reward", flow.times[row], x, u, flow.crowd(row))
            return _finite(like(x, values).expand(x.shape[:-1]))[0]

        total = total + _within_cells(flow, np.flatnonzero(table), weights[index], reward)
    return model.delta * total


def _within_cells(
    flow: TapedFlow, cells: Index, weights: Tensor, reward: Callable[[Tensor, Index], Tensor]
) -> Tensor:
    if not len(cells):
        return torch.zeros(())
    space = flow.model.state_space
    points, shares = points_within(space, flow.mesh, cells)
    values = reward(space.state(as_states(points)), cells.repeat(len(shares)))
    return weights[cells] @ values.view(len(cells), -1) @ torch.from_numpy(shares)


def _nodes(step: GridStep, play: Acting) -> tuple[Tensor, Tensor]:
    """Return the actions [Q, steps, size, k] of `play`, and their weights [Q, steps, size]."""
    if play.nodes:
        return play.nodes
    space = allowed_at(step.flow.space, step.flow.sites(step.rows))
    u, weights = play.behaviour.laws.nodes(space).as_tensors()
    shape = (step.steps, step.mesh.size)
    return u[:, 0].unflatten(1, shape), weights[:, 0].unflatten(1, shape)


def _finite(values: Tensor) -> Tensor:
    return values.where(values.isfinite(), 0.0)


class _MeshLagrangian:
    """L on a mesh. Tensors are [Q or 1, steps, size, ...]."""

    def __init__(self, step: MeshStep, flow: TapedFlow, play: Acting) -> None:
        self.step = step
        self.model = step.model
        self.flow = flow
        self.play = play
        self.behaviour = play.behaviour
        self.crowds = flow.crowds(np.arange(step.rows.start, step.rows.stop))
        self.times = flow.times[step.rows]

    def total(self) -> Tensor:
        model = self.model
        u, weights = _nodes(self.step, self.play)
        further: Tensor | float = 0.0
        if model.calls.varying_bounds and not self.play.nodes:
            u, further = self._following_bounds(u)
        x, u = self._where_defined(u, weights)

        crowd: Crowd = self.crowds.as_crowd
        with model.calls.allowing():
            reward, drift, sigma_sq = model.dynamics.integrands(self.times, x, u, crowd)
            events = model.events.at(self.times, x, u, crowd) if model.events else None
        earned = model.delta * (_finite(reward) + further)
        ahead = self._ahead(weights, _finite(drift), _finite(sigma_sq), events)
        return (self.play.weights * weights * (earned + ahead)).sum() + self._on_leaving()

    def _where_defined(self, u: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Return the states and the actions. Where nobody is, the fullest site's stand in."""
        x = self.crowds.for_each(self.flow.states)
        sizes = self.play.weights.detach().abs()
        visited = (sizes > _FAINT * sizes.max())[..., None]
        if self.model.calls.varying_bounds and not visited.all():
            fullest = torch.arange(len(sizes)), sizes.argmax(1)
            x = x.where(visited, x[fullest][:, None])
            u = u.where(visited, u[:, fullest[0], fullest[1]][:, :, None])
        return x.expand(len(u), *x.shape), u

    def _following_bounds(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Let the actions `u` move with their bounds. Return them, and what else that pays."""
        step = self.step
        taped = cast(LocalActions, allowed_at(self.flow.space, self.flow.sites(step.rows)))
        low, high = (end.unflatten(0, u.shape[1:3]) for end in (taped.low, taped.high))
        has_low, has_high = low.isfinite(), high.isfinite()
        low, high = _finite(low), _finite(high)
        width = (high - low).where(has_low & has_high, 1.0).clamp_min(1e-300)

        laws = self.behaviour.laws
        stretch = torch.zeros(())
        if isinstance(laws, PointLaws):
            side = torch.from_numpy(laws.side.T).view(low.shape)
            moved = low * (side < -0.5) + high * (side > 0.5)
            inwards = -side
        else:  # a law keeps its free coordinates, so that its entropy grows with the interval
            share = ((u - low) / width).detach().where(has_low & has_high, 1.0 * has_high)
            moved = (1 - share) * low + share * high
            temperatures = step.population.temperatures[step.rows]
            stretch = torch.from_numpy(temperatures)[:, None] * width.log().sum(-1)
            inwards = 1 - 2.0 * (share > 0.5)

        if self.play.bonus:
            size = u.detach().abs() + torch.from_numpy(step.population.resolution.size[:, 0])
            shifts = _NUDGE * inwards * size.minimum(width.detach().where(has_low & has_high, size))
            linear = (self._bonus_slopes(u.detach(), shifts) * moved).sum(-1)
            stretch = with_slope(stretch, linear)
        return with_slope(u, moved), stretch

    @torch.no_grad()
    def _bonus_slopes(self, u: Tensor, shifts: Tensor) -> Tensor:
        def bonus(actions: Tensor) -> Tensor:
            assert self.play.bonus is not None
            listed = actions.flatten(1, 2).movedim(-1, 0).numpy()
            values = self.play.bonus(self.step.sites.index, listed)
            return torch.from_numpy(values).view(u.shape[:-1])

        here = bonus(u)
        changes = [bonus(u + shifts * axis) - here for axis in torch.eye(u.shape[-1])]
        return _finite(torch.stack(changes, -1) / shifts)

    def _ahead(
        self, weights: Tensor, drift: Tensor, sigma_sq: Tensor, parts: list[Events] | None
    ) -> Tensor:
        """Return the mean continuation value over the events that follow each action."""
        model = self.model
        mesh = self.step.mesh
        sigma_sq = sigma_sq[..., noise_entries(model.state_dim, mesh.lines, model.covariance.full)]
        if not model.sampled:
            drift = (weights[..., None] * drift).sum(0, keepdim=True)
            if sigma_sq.ndim > 1:
                sigma_sq = (weights[..., None] * sigma_sq).sum(0, keepdim=True)
        mean = (as_states(mesh.points) + model.delta * drift)[..., None, :]
        variance = model.delta * sigma_sq[..., None, :]
        if parts is None:
            return self._continuation(mean, variance)[..., 0]

        events = Events.joined(parts)
        chances = events.chances(model.delta)
        chances = torch.cat([1 - chances.sum(-1, keepdim=True), chances], -1)
        sizes = torch.nn.functional.pad(events.sizes, (0, 0, 1, 0))
        return (chances * self._continuation(mean + sizes, variance)).sum(-1)

    def _continuation(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return W after landings at N(`mean`, `variance`), which are [Q, steps, size, E, ·]."""
        step = self.step
        mesh = step.mesh
        shape = mean.shape[:-1]
        y = mean.detach().movedim(-1, 0).numpy()
        layers = mesh.layer_of(y) + mesh.layers * np.arange(step.steps)[:, None, None]
        spread = variance.detach()
        spread = spread if variance.ndim == 2 else spread.expand(*shape, -1).flatten(0, -2)
        move = Move(
            np.ones((1, 1, 1)),
            mesh.unshifted(y)[mesh.lines].reshape(len(mesh.lines), 1, 1, layers.size),
            spread.numpy().T[:, None, None],
            layers.reshape(1, 1, -1),
        )
        continuation = MeshContinuation(step.population, self.play.next_values, None, step.exits)
        with torch.no_grad():
            value, gradient, hessian = continuation.jet(move)
        crossed = [hessian[0, 1:]] if variance.shape[-1] > len(gradient) else []
        by_variance = np.concatenate([0.5 * hessian.diagonal().T, *crossed])

        def laid_out(table: Array) -> Tensor:
            return torch.from_numpy(np.nan_to_num(table.T)).view(*shape, len(table))

        linear = (laid_out(gradient) * mean[..., mesh.lines]).sum(-1)
        linear = linear + (laid_out(by_variance) * variance).sum(-1)
        return with_slope(laid_out(value[None])[..., 0], linear)

    def _on_leaving(self) -> Tensor | float:
        """Return the gradient's part from what those are paid who leave."""
        model = self.model
        if not (model.exit and model.exit.pays):
            return 0.0
        with torch.no_grad():
            kernel = self.step.kernel(self.behaviour)
        assert kernel.exits is not None
        padded = kernel.walls.padded
        leaving = np.stack([
            padded.unlayered((1 - kernel.exits.staying(row)) * kernel.landed(row, weights))
            for row, weights in enumerate(self.play.weights.detach().numpy())
        ])  # fmt: skip
        sizes = np.abs(leaving).max(0)
        cells = np.flatnonzero(sizes > _FAINT * sizes.max())
        if not len(cells):
            return 0.0
        space = model.state_space
        x = self.crowds.for_each(space.wrap(space.state(as_states(padded.points[:, cells]))))
        crowd = self.crowds.seen_from_outside().as_crowd
        paid = like(x, model.calls("exit_reward", self.times + model.delta, x, None, crowd))
        linear = model.discount_factor * (torch.from_numpy(leaving[:, cells]) * _finite(paid)).sum()
        return linear - linear.detach()
