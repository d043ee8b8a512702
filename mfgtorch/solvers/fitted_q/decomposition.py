"""Return decomposition (Arjona-Medina et al., 2019): one total reward, shared between the steps.

The total is regressed on a sum of functions of the single steps.
"""

import math

import torch
from torch import Tensor

from mfgtorch.approximation import NormalEquations
from mfgtorch.simulation import Episodes
from mfgtorch.solvers.fitted_q.design import Design, Sizes, layered_basis, spread_out
from mfgtorch.spaces import StateSpace

_MOST_FEATURES, _MOST_RBFS = 1500, 24  # of all steps together; of one, for each state coordinate
_PATHS_EACH = (4, 8)  # the least and the most for each feature
_PLACING = 2048  # states on which a basis is placed
_BAND = 256  # rows of the Gram matrix at a time, so that only half of it is computed


def paid_by_step(data: Episodes) -> bool:
    """Tell whether there is anything but a total at the end of each path."""
    later = torch.arange(1, len(data.rewards), device=data.length.device)[:, None] < data.length
    return len(data.rewards) == 1 or bool((data.rewards[:-1].bool() & later).any())


def decomposed(data: Episodes, space: StateSpace) -> Episodes:
    """Give `data` a reward for each step.

    The solver counts the remainder towards every action of the path. So a poor sharing costs
    precision, and no bias.
    """
    if paid_by_step(data):
        return data
    steps, totals = len(data.actions), data.rewards.sum(0)
    playing = torch.arange(steps, device=totals.device)[:, None] < data.length
    dim, actions = data.states.shape[2], data.actions.shape[2]
    terms, quadratics = math.comb(actions + 2, 2), math.comb(dim * (not space.period) + 2, 2)
    room = min(_MOST_FEATURES, data.size // _PATHS_EACH[0])
    last_space, space = space, StateSpace(space.periods)  # a table for each step would be too large
    rbfs = min(room // (steps * terms + 2) - quadratics, _MOST_RBFS * dim)
    some = _informative(data, playing, min(data.size, _PATHS_EACH[1] * max(room, 1)))
    few = some[:: -(-len(some) // _PLACING)]
    ends = data.states[data.length, torch.arange(data.size, device=totals.device)]
    lonely = spread_out(ends, len(few), space)[0]
    some = torch.cat([some, lonely])
    sizes = Sizes(dim, dim * (not space.period), 0, actions, False, data.relaxed)
    designs = {
        step: Design.of(layered_basis(x, space, [rbfs]), 0, sizes, x, u, u.mean(0).expand_as(u))
        for step in range(steps if rbfs >= 0 else 0)
        for x, u in [(part[step, few][playing[step, few]] for part in data[:2])]
        if len(x) > 2 * (quadratics + rbfs)
    }

    def parts(step: int, rows: Tensor | slice) -> tuple[Tensor, Tensor, Tensor]:
        """Return the functions of the state, those of the action that multiply them, and others."""
        design, (x, u, variance) = designs[step], (part[step, rows] for part in data[:3])
        by_action = design.actions(u, variance, design.line[0]) * playing[step, rows]
        return (
            design.basis.features(design.basis.standard(x)).T,
            by_action[:terms],
            by_action[terms:],
        )

    last = layered_basis(ends[lonely], last_space, [min(2 * max(rbfs, 8), len(lonely) // 16)])
    columns = []
    for states, by_action, others in (parts(step, some) for step in designs):
        columns += [(by_action[:, None] * states).flatten(0, 1), others]
    columns.append(last.features(last.standard(ends[some])).T)
    level = totals[some].mean()
    *each, final = _solved(torch.cat(columns), totals[some] - level).split([*map(len, columns)])
    rewards = torch.zeros_like(data.rewards)
    for step, joint, alone in zip(designs, each[::2], each[1::2], strict=True):
        states, by_action, others = parts(step, slice(None))
        rewards[step] = (joint.view(terms, -1) @ states * by_action).sum(0) + alone @ others
    paid = level + last.combine(last.standard(ends), final[:, None]).T
    rewards.scatter_add_(0, data.length[None] - 1, paid)
    remainder = totals - rewards.sum(0)
    if data.relaxed:  # nobody leaves, so a step's level is arbitrary; let all batches have the same
        rewards, remainder = rewards - rewards.mean(1, keepdim=True), remainder - remainder.mean()
        rewards[-1] += totals.mean()
    return data._replace(rewards=rewards, remainder=remainder)


def _informative(data: Episodes, playing: Tensor, count: int) -> Tensor:
    """Pick `count` paths. A quarter are those that stray furthest, where a fit is unsure."""
    far = torch.zeros_like(data.rewards[0])
    for x, u, there in zip(data.states[1:], data.actions, playing, strict=True):
        both = torch.cat([x, u], 1)
        variance, mean = torch.var_mean(both[:_PLACING][there[:_PLACING]], 0, correction=0)
        distance = ((both - mean).square() / variance).nan_to_num(0, 0).sum(1)
        far = torch.maximum(far, distance * there)
    order, outer = far.argsort(descending=True, stable=True), count // 4
    places = torch.arange(count - outer, device=far.device) * (data.size - outer) // (count - outer)
    return torch.cat([order[:outer], order[outer:][places]])


def _solved(features: Tensor, targets: Tensor) -> Tensor:
    """Return the least-squares weights of `features` [F, n]."""
    gram = features.new_zeros(len(features), len(features))
    for start in range(0, len(features), _BAND):
        stop = start + _BAND
        gram[start:stop, :stop] = features[start:stop] @ features[:stop].T
    return NormalEquations(gram, 1e-4, 1e-9).solve(features @ targets[:, None])[:, 0]
