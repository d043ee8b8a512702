"""An equilibrium's flow, policy, prices and value, as functions of the tables of its belief."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Mesh
from mfgtorch.arrays import Array
from mfgtorch.equilibrium import Prices
from mfgtorch.inputs import as_points, as_step
from mfgtorch.population import Crowd, MeanField
from mfgtorch.reporting.result import Result, results_of
from mfgtorch.solvers.grid.flow import Flow
from mfgtorch.solvers.grid.horizon.base import Horizons
from mfgtorch.solvers.grid.linear.beliefs import Belief, Key
from mfgtorch.solvers.grid.linear.best_response import BestResponseMap
from mfgtorch.solvers.grid.linear.taped import TapedFlow, Tensors, taped_flows, tensors_of
from mfgtorch.solvers.grid.mdp import GridMDP
from mfgtorch.spaces import Categorical, Gaussian, Law


class Drift(NamedTuple):
    """The game `mdp` a step away, where its cells lie elsewhere. The number of `steps` is 0."""

    mdp: GridMDP
    steps: Tensor


@dataclass(frozen=True)
class Differentiable:
    """An answer whose numbers carry gradients, with the crowd's reaction.

    Several populations have a `value` and a `policy` each, under `populations`. All else is in the
    `result`, with no gradients.
    """

    mean_field: MeanField
    policy: Callable[..., Law]
    prices: Prices | None
    value: Tensor | None
    result: Result = field(repr=False)
    populations: dict[str, "Differentiable"] = field(default_factory=dict)

    def __getattr__(self, name: str) -> NoReturn:
        members = "mean_field, policy, prices, value and populations"
        raise AttributeError(f"{name}: only {members} carry gradients; all else is under .result")


def answer_at(
    origin: BestResponseMap,
    result: Result,
    tensors: Tensors,
    drifts: Sequence[Drift] = (),
    horizons: Horizons | None = None,
) -> Differentiable:
    """Return `result`, with these `tensors` for the tables of the belief at its `origin`.

    If they have other values than those tables, they are those of the `horizons`.
    """
    mdp, belief = origin.mdp, origin.belief
    calm = belief.faced_in(mdp)
    flows = taped_flows(horizons or calm, tensors)
    moved = [(taped_flows(belief.faced_in(each.mdp), tensors), each.steps) for each in drifts]

    def crowd(name: str, row: int) -> Crowd:
        own = flows[name].lone_crowd(row)
        others: Any = [(each[name].lone_crowd(row), steps) for each, steps in moved]
        return _Drifting(own, others) if others else own  # type: ignore[return-value]

    steps = mdp.first.model.steps
    common = torch.zeros(steps, 1, 1, 0, dtype=torch.float64)
    whole = MeanField.joint({
        name: MeanField(tuple(crowd(name, row) for row in range(steps + 1)), common)
        for name in flows
    })  # fmt: skip
    prices = _priced(result, next(iter(flows.values())).prices)

    parts = {}
    for name, part in results_of(result).items():
        meshes = [(each[name].mesh, steps) for each, steps in moved]
        policy = partial(_law, part, calm[name].flow, flows[name], meshes)
        parts[name] = Differentiable(whole.of(name), policy, prices, tensors[name, "value"], part)
    return parts.get("") or Differentiable(whole, result.policy, prices, None, result, parts)


def tables_of(belief: Belief, result: Result) -> dict[Key, Tensor]:
    """List the tensors of which `answer_at` makes `result`."""
    tensors = tensors_of(belief)
    for name, part in results_of(result).items():
        value = np.nan if part.metrics.value is None else part.metrics.value
        tensors[name, "value"] = torch.tensor(value, dtype=torch.float64)
    return tensors


def plain_answer(result: Result) -> Differentiable:
    """Return `result` in the same form, with no gradients."""
    prices = _priced(result, result.mean_field.price)
    value = None if result.populations else torch.tensor(result.metrics.value, dtype=torch.float64)
    parts = {name: plain_answer(part) for name, part in result.populations.items()}
    return Differentiable(result.mean_field, result.policy, prices, value, result, parts)


def _priced(result: Result, value: Any) -> Prices | None:
    """Return any prices of `result`, with a tensor for their `value`."""
    return result.prices and replace(result.prices, value=value)


class _Drifting:
    """A `crowd` whose cells move with some parameters. `others` are those a step of each away."""

    def __init__(self, crowd: Crowd, others: Sequence[tuple[Crowd, Tensor]]) -> None:
        self._crowd = crowd
        self._others = others

    def among(self, company: Mapping[str, Crowd]) -> "_Drifting":
        return _Drifting(self._crowd.among(company), self._others)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "of" or not callable(getattr(self._crowd, name)):
            return self._read(lambda crowd: getattr(crowd, name))
        return lambda *given, **named: self._read(lambda each: getattr(each, name)(*given, **named))

    def _read(self, reading: Callable[[Crowd], Any]) -> Any:
        value = reading(self._crowd)
        if not isinstance(value, Tensor):
            return value
        changes = ((reading(crowd) - value).detach() * steps for crowd, steps in self._others)
        return value + sum(changes)


def _law(
    result: Result,
    calm: Flow,
    flow: TapedFlow,
    meshes: Sequence[tuple[Mesh, Tensor]],
    step: int,
    x: Any,
    crowd: Crowd | None = None,
) -> Any:
    """Return the law of `result` at the states `x`, changed as `flow` is from its `calm` one."""
    step = as_step(step, len(flow.steps))
    with torch.no_grad():
        law = result.policy(step, x, result.mean_field[step])
    sites = flow.sites(slice(step, step + 1))
    points = flow.law.charted(as_points(x, flow.mesh.dim, law.mean))

    def changed(
        kind: str, value: Tensor, scale: Callable[[Tensor], Tensor] = torch.clone
    ) -> Tensor:
        if kind not in flow.tensors:
            return value
        table = scale(torch.from_numpy(getattr(calm.behaviour.laws, kind)[:, sites]))
        before = _at(calm.mesh, table, points)
        change = _at(flow.mesh, scale(flow.tensors[kind][:, sites]), points) - before
        for mesh, steps in meshes:
            change = change + steps * (_at(mesh, table, points) - before)
        return value + change.view(value.shape)

    if isinstance(law, Categorical):
        return Categorical.of(changed("shares", law.logits, _logarithm), law.choices)
    mean = changed("action", law.mean)
    variance = changed("spread", law.variance.expand_as(mean))
    return Gaussian(mean, variance) if type(law) is Gaussian else _Moments(mean, variance)


class _Moments(NamedTuple):
    """A law that is not normal. Only these two of its numbers carry gradients."""

    mean: Tensor
    variance: Tensor


def _logarithm(shares: Tensor) -> Tensor:
    return shares.clamp_min(1e-300).log()


def _at(mesh: Mesh, tables: Tensor, points: Array) -> Tensor:
    """Interpolate `tables` [k, size] at the `points` [d, m], as [m, k]."""
    corners = mesh.corners(points, cubic=True)
    return torch.stack([torch.from_numpy(share) * tables[:, i] for i, share in corners]).sum(0).T
