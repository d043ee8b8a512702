"""One step's worth of an action at a state: a regression of the reward plus the next value.

Most of that target's noise comes from where the step happens to land. So the landing is regressed
first, and the part of the target that its surprise explains is taken off. That part has mean zero,
and the landing is mostly a far simpler function than the worth, so it needs fewer samples.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.population.circle import shortest
from mfgtorch.simulation.rounds import GROUPS, Rounds
from mfgtorch.values.design import Block, Design
from mfgtorch.values.shrinkage import Coefficients, Evidence, GroupedRegression

_PILOT = 8192  # samples for the fits that only lower the variance
_UNEVEN = (0.6, 12.0)  # the least and the most noise of a sample, beside the mean


class Steps(NamedTuple):
    """One step of n paths, sorted by their groups."""

    x: Tensor  # [n, d]
    u: Tensor  # [n, k]
    variance: Tensor
    usual: Tensor  # [n, k], the present policy's action
    moves: Tensor  # [d, n], the change of the state, less what all steps put down to the action
    move_noise: Tensor  # [d, G, k], of that response to the action
    targets: (
        Tensor  # [1 + G, n], the reward plus the next value, then each group's share of its error
    )
    remainder: Tensor  # [n], of a total reward
    later: Tensor  # [n], what the later steps' fits have left of their targets
    sizes: list[int]  # of the groups


class Worth(NamedTuple):
    """Weights [rows, F] of the design's features. A first row is followed by the groups' errors."""

    value: Tensor  # for the value of the state
    choice: Tensor  # for the choice of the action
    audit: Tensor  # what a regression without any of the short cuts would add to that
    finest: Tensor  # [1, F], what the finest layer adds, if the data support it
    shaped: bool
    residual: Tensor  # [n]


def mean_push(data: Rounds, groups: Tensor, period: float | None) -> tuple[Tensor, Tensor]:
    """How an action moves the state on average over all steps, [d, k], and its errors [d, G, k].

    A step's own regression then need only find where it differs, which mostly it does not.
    """
    dim = data.actions.shape[2]
    sums = data.states.new_zeros(GROUPS, data.states.shape[2] + dim, dim)
    for step, (x, u) in enumerate(zip(data.states, data.actions, strict=False)):
        playing, moves = (data.length > step)[:, None], shortest(data.states[step + 1] - x, period)
        known = torch.cat([torch.ones_like(x[:, :1]), x - x[:1]], 1) * playing
        both = torch.cat([moves, u], 1) * playing
        both = both - known @ _least_squares(known.T, both.T).T
        sums.index_add_(0, groups, both[:, :, None] * both[:, None, -dim:])
    moments, grams = sums[:, :-dim], sums[:, -dim:]
    inverse = torch.linalg.pinv(grams.sum(0), hermitian=True)
    push = moments.sum(0) @ inverse
    noise = (moments - push @ grams) @ inverse * (GROUPS / (GROUPS - 1)) ** 0.5
    return push, noise.transpose(0, 1)


def worth_of(design: Design, steps: Steps, evidence: Evidence) -> Worth:
    """The fit on these `steps`."""
    blocks = design.blocks
    states = design.states(steps.x, steps.usual)
    actions = design.actions(steps.u, steps.variance, steps.usual)
    dim, some = len(steps.moves), slice(None, None, -(-len(steps.x) // _PILOT))
    coarse = states[
        : next((b.states.stop for b in blocks if b[2:] == ("level", 3)), design.basis.size)
    ]
    coarse = torch.cat([coarse, actions[1 : 1 + steps.u.shape[1]]])
    root = _weights(coarse, steps, design, some)
    root = root * design.basis.excess(design.basis.standard(steps.x))[:, 0].pow(-4)
    sizes = [block.size for block in blocks]
    exact = sum(block.size for block in blocks if not block.depth)
    regression = GroupedRegression(
        design.features(states, actions * root), steps.sizes, sizes, exact
    )
    features = regression.features

    def marked(test: Callable[[Block], bool]) -> Tensor:
        return root.new_tensor([test(block) for block in blocks])

    def supported(targets: Iterable[object], fit: Coefficients) -> Tensor:
        names = [[f"{target} {b.kind} {b.depth}" for b in blocks] for target in targets]
        return evidence.shares(names, regression.strength(fit))

    landing = regression.fit(steps.moves * root)
    kept = regression.each(
        torch.maximum(supported(range(dim), landing), marked(lambda b: b == blocks[0]))
    )
    surprise = steps.moves - regression.weights(kept * landing.found) @ features / root
    level = steps.targets[0].mean()
    target, errors = steps.targets[0] - level, steps.targets[1:]
    rough = regression.weights(regression.project(target[None] * root)) @ features[:, some]
    missed = target[some] * root[some] - rough[0]
    levers = _levers(coarse[:, some], surprise[:, some] * root[some], missed) @ coarse
    luck = (levers * surprise).sum(0)
    # An error in the landing's fit passes for surprise, and is taken off the target too.
    for axis in range(dim):
        shared = steps.move_noise[axis] @ (steps.u - steps.usual).T
        own = kept[axis] * (landing.noise[axis] - regression.project(shared * root))
        errors.addcmul_(
            levers[axis] / root, shared.mul_(root).addmm_(regression.weights(own), features)
        )

    steady, remainder = target - luck, steps.remainder - steps.remainder.mean()
    fit = regression.fit(torch.stack([steady, steady + remainder, luck + steps.later]) * root)
    noise = fit.noise[:2] + regression.project(errors * root)
    shares = supported(("value", "choice"), Coefficients(fit.found[:2], noise, fit.least[:2]))
    shares = torch.maximum(shares, marked(lambda b: not b.depth))
    # Whatever the state alone explains, a later value's error too, must not pass for the action's.
    each = regression.each(torch.maximum(shares, marked(lambda b: b.kind == "level")))
    whole = torch.cat([fit.found[:, None], fit.noise], 1)
    value, choice = regression.weights(each[:, None] * torch.cat([fit.found[:2, None], noise], 1))
    checked = marked(lambda b: b.kind == "level" or not (b.depth or b.kind == "variance"))
    dropped = regression.each(
        marked(lambda b: b.kind in ("slope", "curvature") and b.depth == 1)
    ) * (each[1] == 0)
    audit = regression.weights(regression.each(checked) * whole[2] + dropped * whole[1])
    finest = regression.each(
        marked(lambda b: b.kind != "shape" and b.depth == design.layers + 1 > 1)
    )
    residual = steady - (value[:1] @ features)[0] / root
    value[0, 0] += level
    used = [block for block, share in zip(blocks, shares.any(0).tolist(), strict=True) if share]
    return Worth(
        value,
        choice,
        audit,
        regression.weights(finest * each[1] * whole[1, :1]),
        any(block.kind == "shape" for block in used),
        residual,
    )


def _least_squares(features: Tensor, targets: Tensor) -> Tensor:
    """The weights [T, F] for `targets` [T, n]."""
    gram = features @ features.T
    gram.diagonal().mul_(1 + 1e-6).add_(1e-300)
    return torch.cholesky_solve(features @ targets.T, torch.linalg.cholesky_ex(gram).L).T


def _weights(coarse: Tensor, steps: Steps, design: Design, some: slice) -> Tensor:
    """The roots [n] of the samples' weights. They are large where a step has little noise."""
    plain = coarse[: design.basis.sizes[0]]
    moves = steps.moves[:, some] / design.basis.scale[:, None]
    left = moves - _least_squares(coarse[:, some], moves) @ coarse[:, some]
    size = left.norm(dim=0)[None]
    relative = (_least_squares(plain[:, some], size / (size.mean() + 1e-300)) @ plain)[0]
    if size.mean() < 1e-3 * moves.std():  # without noise that is only misfit
        return torch.ones_like(relative)
    return relative.clamp(*_UNEVEN).pow(-1.5)


def _levers(coarse: Tensor, surprise: Tensor, missed: Tensor) -> Tensor:
    """Weights [d, S] of the functions of the state that turn a `surprise` into what is `missed`."""
    found = coarse.new_zeros(len(surprise), len(coarse))
    if len(missed) < 8 * found.numel():
        return found
    features = (surprise[:, None] * coarse).flatten(0, 1)
    weights = _least_squares(features, missed[None])[0]
    helps = (missed - weights @ features).square().sum() < 0.7 * missed.square().sum()
    return weights.view_as(found) if helps else found
