"""Laws of actions from what other code gives: actions, torch's distributions, or a histogram."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor, distributions
from torch.distributions import Distribution

from mfgtorch.spaces.actions import ActionSpace
from mfgtorch.spaces.bounded import FreeLaw, piecewise_nodes
from mfgtorch.spaces.categorical import Categorical
from mfgtorch.spaces.finite import FiniteSet
from mfgtorch.spaces.gaussian import Gaussian
from mfgtorch.spaces.laws import Law
from mfgtorch.spaces.mapped import Correlated
from mfgtorch.spaces.shaped import SCORES, Shaped

_NARROW = 1e-7  # the relative width of the law that stands for a single action
_CELLS = 512  # of the histogram of a law that has no quantile function
_REACH = 12.0  # of that histogram, in standard deviations
_FINE_SCORES = 221  # at which a quantile function gives the moments


def law_of_actions(space: ActionSpace, u: Tensor) -> Law:
    """Return the laws that stand for the actions `u` [..., k], or for the nearest allowed ones."""
    if choices := space.choices:
        chosen = torch.nn.functional.one_hot(choices.index(u), choices.size)
        return Categorical.from_probs(chosen.to(u), choices)
    v = space.limit(space.free(u))
    return space.law(Gaussian(v, _NARROW**2 * (1 + v.square())))


def law_of_distribution(space: ActionSpace, law: Distribution, shape: torch.Size) -> Law:
    """Convert a `law` of n agents' actions to one of the `shape` [..., k], in the same order.

    Actions beyond the bounds count as on them. It raises `ValueError` with what is wrong.
    """
    while isinstance(law, distributions.Independent):
        law = law.base_dist
    if space.choices:
        probs = _probabilities(law, space.choices, shape[:-1].numel())
        return Categorical.from_probs(probs.reshape(*shape[:-1], -1), space.choices)
    if _is_discrete(law):
        raise ValueError("the game's actions are real, so give a law with a density")

    drawn = law.batch_shape + law.event_shape
    if isinstance(law, distributions.MultivariateNormal) and not space.box:
        form = Correlated.form_of(law.scale_tril.double()).expand(shape[:-1].numel(), -1)
        moments = (_laid_out(each.double(), drawn, shape) for each in (law.mean, law.variance))
        mean, variance = moments
        return Correlated(mean, variance, form.reshape(*shape[:-1], form.shape[-1]))
    if law.event_shape:
        raise ValueError("give independent coordinates, or without bounds a MultivariateNormal")
    if isinstance(law, distributions.Normal) and not space.box:
        return Gaussian(*(_laid_out(t.double(), drawn, shape) for t in (law.mean, law.variance)))

    try:
        return space.law(_from_quantiles(space, law, shape))
    except NotImplementedError:
        return space.law(_from_density(space, law, shape))


def law_of_histogram(space: ActionSpace, u: Tensor, weights: Tensor) -> FreeLaw:
    """Fit free laws to each coordinate's `weights` [Q, ..., k] at the evenly spaced actions `u`."""
    # The free coordinates between the cells are interpolated against their normal scores. Both run
    # to infinity at a bound, so a density that ends there is continued as such.
    barred = space.clamp(u) != u if not space.periods else torch.zeros_like(u, dtype=torch.bool)
    between = ((u[1:] + u[:-1]) / 2).where(~barred[1:], u[1:]).where(~barred[:-1], u[:-1])
    edges = space.limit(space.free(between))
    places = Shaped.quantiles(weights, torch.arange(len(edges)).to(u)).movedim(-1, 0)
    left = places.floor().clamp(0, len(edges) - 2).long()
    v = torch.lerp(edges.gather(0, left), edges.gather(0, left + 1), places - left)
    return _with_quantiles(space, v, *space.moments(space.clamp(u), weights))


def _with_quantiles(space: ActionSpace, v: Tensor, mean: Tensor, variance: Tensor) -> FreeLaw:
    """Return free laws with the quantiles `v` at the `SCORES`, whose actions have these moments."""
    nodes = torch.tensordot(_interpolation().to(v), v, 1)
    weights = piecewise_nodes(v.device)[1]
    centre = torch.tensordot(weights, nodes, 1)
    spread = torch.tensordot(weights, (nodes - centre).square(), 1)
    spread = spread + _NARROW**2 * (1 + centre.square())
    form = Shaped.form_of((v / spread.sqrt()).movedim(0, -1))
    variance = variance + _NARROW**2 * (1e-6 + mean.square())
    return space.match(Shaped(centre, spread, form), mean, variance)


@cache
def _interpolation() -> Tensor:
    """Return the matrix that takes values at the `SCORES` linearly to the `piecewise_nodes`."""
    nodes = piecewise_nodes(torch.device("cpu"))[0].numpy()
    columns = [np.interp(nodes, SCORES, unit) for unit in np.eye(len(SCORES))]
    with torch.inference_mode(False):
        return torch.tensor(np.stack(columns, 1))


def _from_quantiles(space: ActionSpace, law: Distribution, shape: torch.Size) -> FreeLaw:
    def quantiles(scores: Tensor) -> Tensor:
        levels = torch.special.ndtr(scores).view(-1, *[1] * len(law.batch_shape))
        return _laid_out(law.icdf(levels).double(), law.batch_shape, shape)

    scores = torch.linspace(SCORES[0], SCORES[-1], _FINE_SCORES, dtype=torch.float64)
    weights = (-0.5 * scores.square()).softmax(0).view(-1, *[1] * len(shape))
    moments = space.moments(space.clamp(quantiles(scores)), weights)
    v = space.limit(space.free(quantiles(torch.tensor(SCORES, dtype=torch.float64))))
    return _with_quantiles(space, v, *moments)


def _from_density(space: ActionSpace, law: Distribution, shape: torch.Size) -> FreeLaw:
    if isinstance(law, distributions.VonMises):
        reach = (_REACH / law.concentration.double().sqrt()).clamp_max(math.pi)
    else:
        reach = _REACH * law.stddev.double()
    least, most = (
        torch.as_tensor(getattr(law.support, name, end), dtype=torch.float64)
        for name, end in (("lower_bound", -math.inf), ("upper_bound", math.inf))
    )
    low = (law.mean - reach).maximum(least)
    high = (law.mean + reach).minimum(most)
    places = (torch.arange(_CELLS, dtype=torch.float64) + 0.5) / _CELLS
    u = torch.lerp(low, high, places.view(-1, *[1] * low.ndim))
    weights = law.log_prob(u).double().softmax(0)
    return law_of_histogram(space, *(_laid_out(t, law.batch_shape, shape) for t in (u, weights)))


def _probabilities(law: Distribution, choices: FiniteSet, count: int) -> Tensor:
    """Return those [count, A] of all finite actions."""
    if isinstance(law, distributions.Categorical) and law.probs.shape[-1] == choices.size:
        shape = torch.Size((count, 1))
        return _laid_out(law.probs.double().movedim(-1, 0), law.batch_shape, shape)[..., 0].T
    if not _is_discrete(law) or law.event_shape:
        raise ValueError(f"give a Categorical over the game's {choices.size} actions")
    shape = torch.Size((count, len(choices.counts)))
    points = choices.points()[:, None] if law.batch_shape != (count,) else choices.points()
    logs = law.log_prob(points).double()
    probs = _laid_out(logs, logs.shape[1:], shape).sum(-1).exp().T
    if not ((probs.sum(-1) - 1).abs() < 1e-4).all():
        raise ValueError(f"give a law on just the game's {choices.size} actions")
    return probs


def _is_discrete(law: Distribution) -> bool:
    return bool(law.support and law.support.is_discrete)


def _laid_out(values: Tensor, drawn: torch.Size, shape: torch.Size) -> Tensor:
    """Give the last axes of `values`, which are `drawn`, the actions' `shape` [..., k].

    Those axes broadcast to [n, k]. A single coordinate needs no axis.
    """
    count, dim = shape[:-1].numel(), shape[-1]
    lead = values.shape[: values.ndim - len(drawn)]
    padded = (count, 1) if dim == 1 and drawn == (count,) else (1, 1, *drawn)[-2:]
    if len(drawn) > 2 or padded[0] not in (1, count) or padded[1] not in (1, dim):
        raise ValueError(f"it draws the shape {list(drawn)}; give one that draws [{count}, {dim}]")
    return values.reshape(*lead, *padded).expand(*lead, count, dim).reshape(*lead, *shape)
