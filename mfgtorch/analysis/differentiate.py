"""Gradients through an equilibrium, by the implicit function theorem."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from mfgtorch.analysis.answer import Differentiable, Drift, answer_at, tables_of
from mfgtorch.analysis.parameters import Recording, name_of, nudged, substituting
from mfgtorch.analysis.restoring import check_on_grid, mdp_of, nudged_mdp, restored, snapshot
from mfgtorch.analysis.smoothness import REACH, Probe
from mfgtorch.arrays import Array
from mfgtorch.errors import NotDifferentiableError, SettingError
from mfgtorch.games import Problem, games_of
from mfgtorch.model import discount_of, spaces_of
from mfgtorch.reporting.result import Result
from mfgtorch.solvers.grid.linear.adjoint import Adjoint
from mfgtorch.solvers.grid.linear.beliefs import Key, Tables, added, inner
from mfgtorch.solvers.grid.linear.best_response import NUDGE
from mfgtorch.solvers.grid.linear.stability import disturbance
from mfgtorch.solvers.grid.mdp import GridMDP
from mfgtorch.torch_state import plain_torch

_FEW = 64  # numbers, for each of which a best response or a linear solve can be afforded
_GROUPS = 4  # of tensors, which are probed apart so that a weak one is not drowned
_CLOSE = 0.005  # the disagreement with a difference from which few numbers go one by one
_CANCELLED = 0.01
_ROUGH = 0.05  # and from which many are refused


@plain_torch()
def differentiate(game: Problem, result: Result) -> Differentiable:
    """Return the answer `result` again, with gradients to the tensors that `game` reads.

    Its `mean_field`, `policy`, `prices` and `value` carry them, with the crowd's reaction. A
    backward pass is one adjoint solve, whatever the number of parameters. It is then held against
    a difference in one direction.

    Raises:
        SettingError: `result` is not the grid's equilibrium of `game`, or the game reads no tensor
            that requires gradients.
        NotDifferentiableError: A parameter passes through NumPy or moves a jump. A backward pass
            raises it at a singular equilibrium.

    >>> import mfgtorch as mfg, torch
    >>> game = mfg.Anarchy(sigma=torch.tensor(0.5, dtype=torch.float64, requires_grad=True))
    >>> result = mfg.solve(game, settings=mfg.Settings(progress=False))
    >>> mfg.differentiate(game, result).value.backward()
    >>> round(float(game.sigma.grad), 2)
    -1.26
    """
    check_on_grid(game, result)
    with torch.no_grad(), np.errstate(all="ignore"):
        derivatives = _Derivatives(snapshot(game), result)
        derivatives.check_smooth()
        meshes = derivatives.moving_meshes()

    tensors = _Implicit.apply(derivatives, *derivatives.tensors)
    drifts = [
        Drift(mdp, (tensor - tensor.detach()).flatten()[entry] / step)
        for tensor, entry, step, mdp in meshes
    ]
    outputs = dict(zip(derivatives.outputs, tensors, strict=True))
    return answer_at(derivatives.response, result, outputs, drifts)


class _Implicit(torch.autograd.Function):
    """Maps the parameters to the tables of the equilibrium."""

    @staticmethod
    def forward(context: Any, derivatives: "_Derivatives", *tensors: Tensor) -> tuple[Tensor, ...]:
        context.derivatives = derivatives
        context.save_for_backward(*tensors)
        context.set_materialize_grads(False)
        return tuple(each.clone() for each in derivatives.outputs.values())

    @staticmethod
    @once_differentiable
    def backward(context: Any, *slopes: Tensor | None) -> tuple[Tensor | None, ...]:
        derivatives = context.derivatives
        tensors = context.saved_tensors  # torch refuses if one has been changed in place
        pairs = zip(derivatives.outputs, slopes, strict=True)
        given = {key: slope.numpy() for key, slope in pairs if slope is not None}
        with plain_torch(), torch.no_grad(), np.errstate(all="ignore"):
            gradients = derivatives.gradients(given)
        return None, *(torch.tensor(g).to(t) for g, t in zip(gradients, tensors, strict=True))


class _Derivatives:
    """The equilibrium `result` of `problem`, as a function of the `tensors` that the game reads.

    Autograd cannot see how some of them count, which are `declared`: the discount, fixed bounds,
    walls, and the shares of finite states in an initial law. Each such number costs a difference.
    """

    def __init__(self, problem: Problem, result: Result) -> None:
        self.problem = problem
        self.result = result
        with Recording() as declarations:
            for game in games_of(problem).values():
                discount_of(game)
                spaces_of(game)
        mdp = mdp_of(problem, result)
        with Recording() as entering:
            for population in mdp.populations.values():
                population.start  # noqa: B018
        self.response = restored(mdp, result)
        self.probe = Probe(self.response.faced)
        functions = self._read_by_functions()

        layered = any(each.mesh.layers > 1 for each in mdp.populations.values())
        declared = declarations.found
        declared |= {k: t for k, t in entering.found.items() if layered and t.numel() <= _FEW}
        self.tensors = list((functions.found | entering.found | declared).values())
        self.declared = [i for i, tensor in enumerate(self.tensors) if id(tensor) in declared]
        self.taped = [i for i in range(len(self.tensors)) if i not in self.declared]
        if not self.tensors:
            remedy = "it reads no tensor that requires gradients; give one requires_grad=True"
            raise SettingError("game", type(problem).__name__, remedy)

        self.outputs = tables_of(self.response.belief, result)
        self._impacts: dict[tuple[int, int], Tables] = {}
        self._reactions: dict[tuple[int, int], Tables] = {}

    def gradients(self, given: Tables) -> list[Array]:
        """Return each tensor's gradient, for the slopes `given` by the `outputs`."""
        count = sum(tensor.numel() for tensor in self.tensors)
        if self.response.mdp.first.entropy.cross_entropy:
            if count > _FEW:
                remedy = f"it allows gradients by {_FEW} numbers, and the game has {count:,}"
                raise SettingError("entropy", "ee", f"{remedy}; use entropy=se")
            return self._one_by_one(given)

        found = self._adjoint.solve(given)
        adjoint = added(given, found)
        gradients = [
            self._by_differences(index, lambda *entry: inner(adjoint, self._impact(*entry)))
            if index in self.declared
            else found.get(_key(index), np.zeros(tensor.shape))
            for index, tensor in enumerate(self.tensors)
        ]
        miss = self._disagreement(adjoint, found)
        if miss <= (_CLOSE if count <= _FEW else _ROUGH):
            return gradients
        if count <= _FEW:
            return self._one_by_one(given)
        raise NotDifferentiableError(
            f"the gradient misses a difference by {miss:.0%}, since autograd does not see all that "
            "the game makes of its parameters and of the crowd; read both with torch functions, "
            f"and smooth any kink, or differentiate by at most {_FEW} numbers"
        )

    def check_smooth(self) -> None:
        """Refuse a game whose functions hide a parameter from autograd, or jump."""
        for group in range(min(len(self.taped), _GROUPS)):
            self._refuse_unless(self._seen, self.taped[group::_GROUPS])
        if not self.response.mdp.has_lines:  # a finite state meets no threshold by a small change
            return
        self._refuse_unless(self._continuous, self.taped)

        belief, mdp = self.response.belief, self.response.mdp
        changes = disturbance(mdp, belief)
        title = self.probe.jumping(
            lambda share: self.probe.values(belief.moved(changes, share * REACH).faced_in(mdp))
        )
        if title:
            raise NotDifferentiableError(
                f"{title} jumps at a place that the crowd moves, which autograd cannot see; smooth "
                "the comparison, as by a sigmoid"
            )

    def moving_meshes(self) -> list[tuple[Tensor, int, float, GridMDP]]:
        """List the numbers that move the cells, each with a step and the game after that."""
        near = self.response.mdp
        moving = []
        for index in self.declared:
            for entry in range(self.tensors[index].numel()):
                nudges, step = self._nudge_of(index, entry)
                with self._nudged(nudges):
                    mdp = nudged_mdp(self.problem, near)
                if any(
                    each.mesh != near.populations[n].mesh for n, each in mdp.populations.items()
                ):
                    moving.append((self.tensors[index], entry, step, mdp))
        return moving

    def _read_by_functions(self) -> Recording:
        """Call the game in every step, and at its ends."""
        fresh = self.response.belief.faced_in(nudged_mdp(self.problem, self.response.mdp))
        with Recording() as recording:
            self.probe.values()
            for horizon in fresh.values():
                flow = horizon.flow
                horizon.step(horizon.rows).responses(flow.behaviour.laws.action[:, None])
                if horizon.model.price_box:
                    horizon.model.calls.excess_demands(flow.times, flow.crowds(flow.steps))
        return recording

    @cached_property
    def _adjoint(self) -> Adjoint:
        # One tensor may have been made of another, whose own part must be kept apart.
        tensors = [self.tensors[index] for index in self.taped]
        leaves = [each if each.is_leaf else each.detach().requires_grad_() for each in tensors]
        others = [each.detach() for each in map(self.tensors.__getitem__, self.declared)]
        whole = tensors + [self.tensors[index] for index in self.declared]
        return Adjoint(
            self.response,
            dict(zip(map(_key, self.taped), leaves, strict=True)),
            lambda: substituting(whole, leaves + others),
        )

    def _one_by_one(self, given: Tables) -> list[Array]:
        """Solve forwards for each number, which needs nothing of autograd."""

        def slope(*entry: int) -> float:
            key = entry[0], entry[1]
            if key not in self._reactions:
                self._reactions[key] = self.response.reaction(self._impact(*key))
            return inner(given, self._reactions[key])

        return [self._by_differences(index, slope) for index in range(len(self.tensors))]

    def _by_differences(self, index: int, slope: Callable[[int, int], float]) -> Array:
        tensor = self.tensors[index]
        return np.reshape([slope(index, entry) for entry in range(tensor.numel())], tensor.shape)

    def _impact(self, index: int, entry: int) -> Tables:
        """Return G_θ for one number."""
        if (index, entry) not in self._impacts:
            self._impacts[index, entry] = self._along(*self._nudge_of(index, entry))
        return self._impacts[index, entry]

    def _along(self, nudges: Mapping[int, Tensor], step: float) -> Tables:
        with self._nudged(nudges):
            slopes = self.response.by_game(nudged_mdp(self.problem, self.response.mdp), step)
        return self.response.cleared(slopes, {})

    def _nudge_of(self, index: int, entry: int) -> tuple[dict[int, Tensor], float]:
        tensor = self.tensors[index].detach()
        nudge = _nudges(tensor, _share(tensor))
        nudge = nudge * (torch.arange(tensor.numel()) == entry).view(tensor.shape)
        return {index: nudge}, float(nudge.sum())

    def _nudged(self, nudges: Mapping[int, Tensor]) -> AbstractContextManager[object]:
        return nudged([self.tensors[index] for index in nudges], list(nudges.values()))

    def _directions(self, indices: Sequence[int], share: float | None = None) -> list[Tensor]:
        """Draw a change of some tensors, by a `share` of each number or by the usual nudge."""
        generator = torch.Generator().manual_seed(0)
        nudges = []
        for tensor in (self.tensors[index].detach() for index in indices):
            factors = 0.5 + torch.rand(tensor.shape, generator=generator, dtype=tensor.dtype)
            if tensor.numel() > 1:
                factors *= 2 * torch.randint(2, tensor.shape, generator=generator) - 1
            nudges.append(_nudges(tensor, (share or _share(tensor)) * factors))
        return nudges

    @cached_property
    def _trial(self) -> tuple[list[Tensor], Tables, Tables]:
        """A direction d of the parameters, with G_θ d and G_z G_θ d by differences."""
        nudges = self._directions(self.taped)
        impact = self._along(dict(zip(self.taped, nudges, strict=True)), 1.0)
        if self.declared:
            change = added(impact, self._along(self._nudge_of(self.declared[0], 0)[0], 1.0))
        else:
            change = impact
        return nudges, impact, change, self.response.product(change)

    def _disagreement(self, adjoint: Tables, found: Tables) -> float:
        """Compare both transposes with differences, as ⟨y, G v⟩ = ⟨Gᵀ y, v⟩ demands."""
        nudges, impact, change, echo = self._trial
        pairs = zip(map(_key, self.taped), nudges, strict=True)
        terms = [(found.get(key, 0.0) * nudge.numpy()).ravel() for key, nudge in pairs]
        direct = np.concatenate([np.zeros(0), *terms])
        misses = (
            direct.sum() - inner(adjoint, impact),
            inner(found, change) - inner(adjoint, echo),
        )

        # A gradient may be 0 by symmetry, so the size of the terms that have cancelled counts too.
        metric = self.response.whole_metric
        cancelled = np.linalg.norm(metric.of_slope(adjoint)) * np.linalg.norm(
            metric.of_change(change)
        )
        size = np.linalg.norm(direct) + abs(inner(adjoint, change)) + _CANCELLED * cancelled
        return float(np.abs(misses).sum() / (size + 1e-300))

    def _seen(self, indices: Sequence[int]) -> str | None:
        tensors = [self.tensors[index] for index in indices]
        share = max(torch.finfo(tensor.dtype).eps for tensor in tensors) ** 0.4
        title = self.probe.unseen(tensors, self._directions(indices, share))
        return title and (
            f"{title} reads {{}} where autograd cannot follow, as through NumPy, math, float() or "
            "torch.tensor; use torch's functions on it, and torch.stack"
        )

    def _continuous(self, indices: Sequence[int]) -> str | None:
        tensors = [self.tensors[index] for index in indices]
        title = self.probe.jumping_with(tensors, self._directions(indices, REACH))
        return title and (
            f"{title} jumps at a place that {{}} moves, which autograd cannot see; smooth the "
            "comparison, as by a sigmoid"
        )

    def _refuse_unless(
        self, fault: Callable[[Sequence[int]], str | None], indices: Sequence[int]
    ) -> None:
        """Name the tensor among some that has the `fault`, if they have it together."""
        if not (indices and (shared := fault(indices))):
            return
        for index in indices:
            if own := fault([index]):
                name = name_of(self.tensors[index], self.problem)
                raise NotDifferentiableError(own.replace("{}", name))
        raise NotDifferentiableError(shared.replace("{}", "a parameter"))


def _key(index: int) -> Key:
    return "", f"parameter {index}"


def _share(tensor: Tensor) -> float:
    """Return the relative nudge that the precision of `tensor` calls for."""
    return max(NUDGE / 10, float(torch.finfo(tensor.dtype).eps) ** 0.5)


def _nudges(tensor: Tensor, shares: Tensor | float) -> Tensor:
    """Return these `shares` of each number's size, as its precision can add them to it."""
    sizes = tensor.abs() + 0.1 * tensor.square().mean().sqrt()
    return (tensor + shares * sizes.where(sizes > 0, 1.0)) - tensor
