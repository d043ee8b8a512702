"""Crowds whose readings autograd can follow back to the tables of a belief."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn, cast

import numpy as np
import torch
from torch import Tensor

from mfgtorch.arrays import unrepeated
from mfgtorch.errors import NotDifferentiableError
from mfgtorch.population import Crowd, PairFunction, TapedLaw, with_slope
from mfgtorch.solvers.grid.crowd import GridCrowd
from mfgtorch.solvers.grid.flow import Flow, introduce
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.laws import ChoiceLaws
from mfgtorch.solvers.grid.linear.beliefs import OF_CROWDS, PRICES, Belief, Key
from mfgtorch.spaces import ActionSpace

Tensors = Mapping[Key, Tensor]

_UNBOUNDED = ActionSpace()
_FAINT = 1e-12  # the share of the fullest cell's mass below which a cell is left out of a mean


def tensors_of(belief: Belief) -> dict[Key, Tensor]:
    """Copy the tables of `belief` that crowds are made of."""
    tables = belief.tables().items()
    return {key: torch.tensor(table) for key, table in tables if is_taped(key)}


def is_taped(key: Key) -> bool:
    """Tell whether autograd follows a table. It does not follow the shapes of densities."""
    return key == PRICES or key[1] in OF_CROWDS


def taped_flows(horizons: Horizons, tensors: Tensors) -> dict[str, "TapedFlow"]:
    """Return the flows of the `horizons` again, with these `tensors` for their tables."""
    flows = {name: TapedFlow(horizon.flow, tensors) for name, horizon in horizons.items()}
    introduce(flows, {})
    return flows


class _Opaque(torch.autograd.Function):
    """Passes a value on, and refuses any gradient."""

    @staticmethod
    def forward(context: Any, value: Tensor, source: Tensor, name: str) -> Tensor:
        context.what = name
        return value.clone()

    @staticmethod
    def backward(context: Any, *_: Tensor) -> NoReturn:
        raise NotDifferentiableError(
            f"{context.what} carries no gradient on a grid; read a moment, or crowd.average or "
            "crowd.action_average of a function"
        )


def opaque(value: Tensor, source: Tensor, name: str) -> Tensor:
    """Mark a `value` that depends on `source` in a way that autograd does not see."""
    return cast(Tensor, _Opaque.apply(value, source, name))


class TapedFlow(Flow):
    """The flow `plain`, whose tables are among the `tensors`.

    A density of actions moves and scales with its mean and its variance.
    """

    def __init__(self, plain: Flow, tensors: Tensors) -> None:
        name = plain.model.name
        super().__init__(
            plain.model,
            plain.mesh,
            plain.steps,
            plain.masses,
            tensors.get(PRICES),
            planning=plain.multipliers is not None,
        )
        self.behaviour = plain.behaviour
        self.tensors = {kind: each for (whose, kind), each in tensors.items() if whose == name}
        self.plain = plain

    @cached_property
    def law(self) -> TapedLaw:
        return TapedLaw.of_tensor(self.model.state_space, self.mesh, self.tensors["masses"])

    @cached_property
    def space(self) -> ActionSpace:
        return self._allowed()

    @cached_property
    def nodes(self) -> tuple[Tensor, Tensor]:
        """Actions [Q, steps, size, k] and weights [Q, steps, size] that integrate the laws."""
        laws = self.behaviour.laws
        actions, weights = (torch.tensor(part) for part in laws.nodes(self.plain.space))
        if isinstance(laws, ChoiceLaws):
            weights = self.tensors["shares"]
        else:
            linear = self.tensors["action"][:, None]
            if (spread := self.tensors.get("spread")) is not None:
                gaps = (actions - linear.detach()).movedim(0, -1)
                gaps = self.plain.space.difference(gaps).movedim(-1, 0)
                linear = linear + gaps * 0.5 * spread.log()[:, None]
            actions = with_slope(actions, linear)
        shape = (len(self.steps), self.mesh.size)
        return actions.movedim(0, -1).unflatten(1, shape), weights.unflatten(1, shape)

    @cached_property
    def acting_masses(self) -> Tensor:
        """The masses [steps, size] that act as at each cell."""
        return self.tensors["masses"][:-1] + self.tensors.get("switched", 0.0)

    @cached_property
    def joint(self) -> tuple[Tensor, Tensor]:
        """The `nodes`, with the masses that take each action in place of the weights."""
        u, weights = self.nodes
        return u, weights * self.acting_masses

    @cached_property
    def joint_law(self) -> tuple[Tensor, Tensor]:
        """The same for those who are still in the game."""
        u, masses = self.joint
        return u, masses / masses.sum((0, 2), keepdim=True)

    def lone_crowd(self, row: int | Tensor) -> Crowd:
        return super().lone_crowd(row) if self.model.is_tabular else TapedGridCrowd(self, row)

    def _computed(self, name: str) -> dict[str, Tensor]:
        masses = self.tensors["masses"]
        if name == "alive":
            alive = super()._computed(name)[name]
            return {name: with_slope(alive, masses.sum(1)[:, None, None])}
        if name == "particles":
            return {name: opaque(self.plain.member(name), masses, "crowd.particles")}
        return super()._computed(name)

    @cached_property
    def _action_moments(self) -> tuple[Tensor, Tensor]:
        u, shares = self.joint_law
        pairs = (part.transpose(1, 2).flatten(0, 1) for part in (u, shares[..., None]))
        # The bounds of the whole space are left out, since a mean that lay on one would stay there.
        space = self.model.action_space
        mean, variance = (space if space.periods else _UNBOUNDED).moments(*pairs)
        return self._for_all_rows(mean), self._for_all_rows(variance)

    @cached_property
    def _finite_tables(self) -> tuple[Tensor, Tensor, Tensor]:
        joint = self.joint[1].movedim(0, -1)
        return self.tensors["masses"], torch.cat([joint, joint[-1:]]), self.plain._finite_tables[2]


class TapedGridCrowd(GridCrowd):
    """One row of a `TapedFlow`."""

    flow: TapedFlow

    def cases(self) -> tuple[Tensor, Tensor, Tensor]:
        flow = self.flow
        acting = self.rows.clamp_max(len(flow.steps) - 1)
        u, shares = (part.index_select(1, acting) for part in flow.joint_law)
        sizes = np.abs(flow.law.mass)
        cells = np.flatnonzero((sizes > _FAINT * sizes.max(1, keepdims=True)).any(0))
        return flow.states[:, cells], u[:, :, cells], shares[:, :, cells, None]

    def _pairwise(self, f: PairFunction, x: Tensor) -> Tensor:
        return self.flow.law.pairwise(f, x, self.rows)

    def _density(self, x: Tensor, bandwidth: float | None) -> Tensor:
        distinct = unrepeated(x, 2)
        points = distinct.reshape(1, -1, x.shape[-1])
        rows = self.rows if isinstance(self.row, Tensor) else np.array([self.row])
        heights = self.flow.law.heights(points, bandwidth, rows)
        return heights.view(distinct.shape[:-1]).expand(x.shape[:-1]).contiguous()

    @cached_property
    def _sample(self) -> dict[str, Any]:
        sample = GridCrowd(self.flow.plain, self.row)._sample
        masses = self.flow.tensors["masses"]
        return sample | {"actions": opaque(sample["actions"], masses, "crowd.actions")}


def excess_demands(flow: TapedFlow) -> Tensor:
    """Return one population's excess demands [N, p]."""
    calls = flow.model.calls
    rows = enumerate(flow.times)
    return torch.stack([calls.excess_demand(t, flow.crowd(row), taped=True) for row, t in rows])
