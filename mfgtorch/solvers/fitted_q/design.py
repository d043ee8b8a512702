"""The features of a Q-function, of a state and an action together, in blocks from coarse to fine.

Each is a function of the state times a function of the action. Samples lie along the last axis.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, combinations_with_replacement, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from mfgtorch.approximation import Basis, place_rbfs
from mfgtorch.policies import Layout
from mfgtorch.solvers.fitted_q.tuning import TUNING
from mfgtorch.spaces import ActionSpace, Categorical, Correlated, Gaussian, Law, StateSpace

_QUANTILES = 48  # of a law, over which the actions' radial functions are averaged
_LARGEST = 256  # block just beyond the quadratics; those grow as the cube of the dimensions
_CANDIDATES, _LANDMARKS, _NEAR = 2**15, 128, 0.3  # to tell how crowded it is around a state
_LONELIEST = 12  # states that are too few to fit
_NARROW = 0.1  # the width of the radial function of a finite state
_ROWS = 4096  # at a time, so that they stay in the processor's cache


def layer_sizes(dim: int, layers: int) -> list[int]:
    """Return the number of radial functions in each layer."""
    return [round((4 if dim == 1 else 6) * TUNING.growth**layer) for layer in range(layers)]


def layered_basis(x: Tensor, space: StateSpace, counts: list[int]) -> Basis:
    """Return quadratics for the states `x` [n, d], and layers of so many radial functions.

    Finite states get a narrow one each in place of those, which makes a table.
    """
    if space.all_finite:
        return _table(space.modes.points(x.device))
    centre, spread = x.mean(0), x.std(0, correction=0)
    spread = torch.where(spread > 1e-9 * centre.abs(), spread, 1 + centre.abs())
    basis = Basis.on(space, centre, spread, x.shape[1]).covering(x)
    y = basis.standard(x)
    y, mass = y[y[:, 0].argsort(stable=True)], torch.ones_like(y[:, 0])
    layers = [place_rbfs(y, mass, count, basis.wrapped) for count in counts if count]
    return basis._replace(rbfs=torch.cat([basis.rbfs, *layers], 1))


def _table(states: Tensor) -> Basis:
    centre = states.mean(0)
    unit = centre.max().clamp_min(1)
    basis = Basis.quadratics(centre, unit.expand_as(centre), 0).covering(states)
    widths = (_NARROW / unit).expand(1, len(states))
    return basis._replace(rbfs=torch.cat([basis.standard(states).T, widths]))


def spread_out(x: Tensor, count: int, space: StateSpace) -> tuple[Tensor, Tensor]:
    """Pick up to `count` of the states `x`, with more than their share where few are.

    Laws go most wrong there. Only the loneliest, of which there are too few to fit, are left out.
    Return their indices, and the share of `x` that each stands for.
    """
    places = torch.arange(0, len(x), -(-len(x) // _CANDIDATES), device=x.device)
    y = space.embed(x[places])
    if not space.period:
        y = (y - y.mean(0)) / (y.std(0, correction=0) + 1e-300)
    y = y.float()
    loneliness = torch.cdist(y, y[:: -(-len(y) // _LANDMARKS)]).add_(_NEAR).pow_(-4).sum(1)
    skipped = min(_LONELIEST / len(x), 0.01)
    shares = skipped + (1 - skipped) * ((torch.arange(count).to(x) + 0.5) / count) ** 2
    ranks = (shares * len(y)).long().unique()
    mass = ranks.diff(prepend=ranks[:1] * 0 - 1).to(x)
    return places[loneliness.argsort(stable=True)[ranks]], mass / mass.sum()


class Block(NamedTuple):
    """The products of some functions of the action with some of the state."""

    actions: range
    states: range
    kind: str  # level, effect, slope, nonlinearity, curvature, variance or shape
    depth: int  # 0 makes a quadratic in state and action; 1 is a little finer; then come the layers

    @property
    def size(self) -> int:
        return len(self.actions) * len(self.states)


class Sizes(NamedTuple):
    """What the blocks of a design depend on."""

    dim: int
    free: int  # of the state's coordinates, those that are not periodic
    states: int  # the number of states if they are all finite, or else 0
    actions: int  # the number of the action's coordinates, or of finite actions
    finite: bool  # whether the actions are finite; each then has only its indicator
    relaxed: bool

    @staticmethod
    def of(layout: Layout, relaxed: bool) -> "Sizes":
        space, dim = layout.state_space, layout.state_dim
        states, finite = space.modes.size * space.all_finite, bool(layout.action_counts)
        return Sizes(dim, dim * (not layout.period), states, layout.free_dim, finite, relaxed)

    @property
    def discrete(self) -> bool:
        """Whether the states or the actions are all finite."""
        return bool(self.states or self.finite)

    @property
    def functions(self) -> tuple[int, int, int, int]:
        """The numbers of the action's functions: constant, linear, quadratic and further ones."""
        count = self.actions * (not self.finite)
        further = count * (1 if self.relaxed else TUNING.action_rbfs)
        return 1, self.actions, math.comb(count + 1, 2), further


def blocks_of(sizes: Sizes, layers: int) -> list[Block]:
    """List the blocks of a design with so many `layers`."""
    dim, free, states, actions, finite, relaxed = sizes

    def ranges(*sizes: int) -> list[range]:
        return [range(*ends) for ends in pairwise(accumulate(sizes, initial=0))]

    (one, z, squares, rest), pairs = ranges(*sizes.functions), math.comb(actions + 1, 2)
    if states:
        table = ranges(math.comb(free + 2, 2), states)[1]
        kinds = {"level": one, "slope": z, "curvature": squares}
        blocks = [Block(one, range(1), "level", 0)]
        blocks += [Block(terms, table, kind, 0) for kind, terms in kinds.items() if terms]
        return blocks + [Block(rest, table, "shape", 2)] * (not finite)
    constant, linear, quadratic, *rbfs, usual, products = ranges(
        1, free, math.comb(free + 1, 2), *layer_sizes(dim, layers), actions, actions * free + pairs
    )
    curved = [(squares, "curvature"), *[(rest, "variance")] * relaxed]
    blocks = [
        Block(one, range(quadratic.stop), "level", 0),
        *(Block(z, part, kind, 0) for part, kind in ((constant, "effect"), (linear, "slope"))),
        Block(squares, constant, "curvature", 0),
        *[Block(rest, constant, "variance", 0)] * relaxed,
        Block(one, range(usual.start, products.stop), "level", 1),
        *(Block(one, part, "level", depth) for depth, part in enumerate(rbfs, 2)),
        Block(z, usual, "nonlinearity", 1),
        Block(z, quadratic, "slope", 1),
        *(Block(terms, linear, kind, 1) for terms, kind in curved),
    ]
    for depth, part in enumerate(rbfs, 2):
        blocks.append(Block(z, part, "slope", depth))
        if depth <= max(layers, 3):
            blocks += [
                Block(terms, part, kind, depth) for terms, kind in curved[: 1 + (depth == 2)]
            ]
    if finite:  # the usual probabilities are no nonlinearity of an action
        blocks = [block for block in blocks if block.states.start < usual.start]
    elif not relaxed and layers:
        blocks += [Block(rest, part, "shape", 2) for part in (constant, usual)]
    return [
        block for block in blocks if block.size and (block.depth != 1 or block.size <= _LARGEST)
    ]


def design_size(layout: Layout, relaxed: bool, layers: int) -> int:
    """Count the features of a design with so many `layers`."""
    return sum(block.size for block in blocks_of(Sizes.of(layout, relaxed), layers))


def layers_for(layout: Layout, relaxed: bool, most: int, room: float) -> int:
    """Return the `most` layers, or as many as have `room` for their features."""
    most = 0 if layout.state_space.all_finite else most
    return next((n for n in range(most, 0, -1) if design_size(layout, relaxed, n) <= room), 0)


@dataclass(frozen=True)
class Design:
    """A Q-function's features. The action enters as z, its distance from the usual one there.

    Unless the data say otherwise the fit is a quadratic in both, whatever that action is. If
    `relaxed`, an action is a law's mean and variance, and z² stands for its mean under that law.
    Otherwise radial functions follow a value that is not quadratic in the action. A finite action
    enters by its indicators, whose usual values are the probabilities.
    """

    basis: Basis
    layers: int
    sizes: Sizes
    line: Tensor  # [1 + D, k], the best linear fit of the usual actions
    unit: Tensor  # [k], of z
    knots: Tensor  # [2, k, shapes], the centres and widths of the actions' radial functions

    @staticmethod
    def of(
        basis: Basis, layers: int, sizes: Sizes, x: Tensor, u: Tensor, usual: Tensor
    ) -> "Design":
        """Fit the design to actions like `u` [n, k] at the states `x`, around the `usual` ones."""
        spread, unit = u.std(0, correction=0), (u - usual).square().mean(0).sqrt()
        least = 1e-12 * u.abs().amax(0) + 1e-150
        levels = torch.linspace(0.01, 0.99, TUNING.action_rbfs + 1, dtype=torch.float64)
        edges = u.quantile(levels.to(u), dim=0).T
        widths = torch.maximum(edges.diff(), (0.01 * spread + least)[:, None])
        knots = torch.stack([edges[:, :-1] + edges.diff() / 2, widths])
        y, middle = basis.standard(x)[:, basis.wrapped :], usual.mean(0)
        slope = torch.linalg.pinv(y - y.mean(0), 1e-6) @ (usual - middle)
        line = torch.cat([(middle - y.mean(0) @ slope)[None], slope])
        unit = torch.ones_like(unit) if sizes.finite else unit + least
        return Design(basis, layers, sizes, line, unit, knots)

    @property
    def relaxed(self) -> bool:
        return self.sizes.relaxed

    @property
    def exact(self) -> int:
        """The number of leading features that the samples are sure to determine."""
        if self.sizes.discrete:  # some state or action may never be seen
            return self.blocks[0].size
        return sum(block.size for block in self.blocks if not block.depth)

    @cached_property
    def blocks(self) -> list[Block]:
        return blocks_of(self.sizes, self.layers)

    def states(self, x: Tensor, usual: Tensor) -> Tensor:
        """Evaluate the functions [S, n] of the states [n, d]. The basis's features come first."""
        blocks = zip(x.split(_ROWS), usual.split(_ROWS), strict=True)
        return torch.cat([self._states(*rows) for rows in blocks], 1)

    def actions(self, u: Tensor, variance: Tensor, usual: Tensor, shaped: bool = True) -> Tensor:
        """Evaluate the functions [H, ...] of the actions. If `shaped`, radial ones come last."""
        z = ((u - usual) / self.unit).movedim(-1, 0)
        if self.sizes.finite:
            return torch.cat([torch.ones_like(z[:1]), z])
        functions = [torch.ones_like(z[:1]), z, _pairs(z)]
        if self.relaxed:
            spread, dim = (variance / self.unit.square()).movedim(-1, 0), len(z)
            functions[2][[axis * dim - math.comb(axis, 2) for axis in range(dim)]] += spread
            return torch.cat([*functions, spread])
        return torch.cat([*functions, self._shapes(u)] if shaped else functions)

    def expected(self, law: Law, usual: Tensor, shaped: bool) -> Tensor:
        """Average the functions of the action under `law`."""
        if isinstance(law, Categorical):
            return self.actions(law.probs, law.probs, usual)
        mean, variance = law.mean, law.variance.expand_as(law.mean)
        functions, dim = self.actions(mean, variance, usual, False), len(self.unit)
        if self.relaxed:
            return functions
        sd = variance.sqrt() / self.unit
        root = law.root if isinstance(law, Correlated) else torch.eye(dim).to(sd)
        rows, columns = torch.triu_indices(dim, dim, device=sd.device)
        covariance = (root @ root.mT)[..., rows, columns] * sd[..., rows] * sd[..., columns]
        functions[1 + dim :] += covariance.movedim(-1, 0)
        if not shaped:
            return functions
        points = torch.special.ndtri((torch.arange(_QUANTILES).to(sd) + 0.5) / _QUANTILES)
        law = Gaussian(mean, variance) if isinstance(law, Correlated) else law
        return torch.cat(
            [functions, self._shapes(law.at(points.view(-1, *[1] * mean.ndim))).mean(1)]
        )

    def features(self, states: Tensor, actions: Tensor) -> Tensor:
        """Multiply out all blocks, [F, n]."""
        features = states.new_empty(len(self._places), states.shape[1])
        parts = features.split([block.size for block in self.blocks])
        for block, rows in zip(self.blocks, parts, strict=True):
            terms, part = actions[_slice(block.actions), None], states[_slice(block.states)]
            torch.mul(terms, part, out=rows.view(len(terms), len(part), -1))
        for feature, action, state in self._ties:
            features[feature].addcmul_(actions[action], states[state])
        return features

    def terms(self, weights: Tensor, states: Tensor) -> Tensor:
        """Return the factors [B, H, n] of the action's functions, for the `weights` [B, F]."""
        table = weights.new_zeros(len(weights), sum(self.sizes.functions), len(states))
        table[:, self._places[:, 0], self._places[:, 1]] = weights
        for feature, action, state in self._ties:
            table[:, action, state] += weights[:, feature]
        return table @ states

    def quadratic(self, terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the slope [B, n, k] and Hessian at the usual action, and that by the variance."""
        dim, terms = len(self.unit), terms.mT
        rows, columns = torch.triu_indices(dim, dim, device=terms.device)
        half = terms.new_zeros(*terms.shape[:2], dim, dim)
        half[..., rows, columns] = terms[..., 1 + dim : 1 + dim + len(rows)]
        hessian = (half + half.mT) / (self.unit * self.unit[:, None])
        by_variance = 0.5 * hessian.diagonal(dim1=-2, dim2=-1)
        if self.relaxed:
            by_variance = by_variance + terms[..., -dim:] / self.unit.square()
        return terms[..., 1 : 1 + dim] / self.unit, hessian, by_variance

    @cached_property
    def _places(self) -> Tensor:
        pairs = [(a, s) for block in self.blocks for a in block.actions for s in block.states]
        return torch.tensor(pairs, device=self.unit.device)

    @cached_property
    def _ties(self) -> list[tuple[int, int, int]]:
        """The slopes that a constant curvature adds where the usual action leaves its line."""
        if self.sizes.discrete:
            return []
        dim, pairs = len(self.unit), combinations_with_replacement(range(len(self.unit)), 2)
        first = self._places.tolist().index([1 + dim, 0])
        return [
            (feature, 1 + one, self.basis.size + other)
            for feature, pair in enumerate(pairs, first)
            for one, other in (pair, pair[::-1])
        ]

    def _states(self, x: Tensor, usual: Tensor) -> Tensor:
        y = self.basis.standard(x)
        if self.sizes.discrete:
            return self.basis.features(y).T
        free = y[:, self.basis.wrapped :]
        departure = ((usual - self.line[0] - free @ self.line[1:]) / self.unit).T
        products = (departure[:, None] * free.T).flatten(0, 1)
        return torch.cat([self.basis.features(y).T, departure, products, _pairs(departure)])

    def _shapes(self, u: Tensor) -> Tensor:
        centres, widths = self.knots.view(*self.knots.shape, *[1] * (u.ndim - 1))
        gaps = (u.movedim(-1, 0)[:, None] - centres).div_(widths)
        return gaps.square_().mul_(-0.5).clamp_min_(-60).exp_().flatten(0, 1)


def encoded(space: ActionSpace, u: Tensor) -> Tensor:
    """Return actions as a design reads them: finite ones as their indicators, [..., A]."""
    if not space.choices:
        return u
    return torch.nn.functional.one_hot(space.choices.index(u), space.choices.size).to(u)


def _pairs(values: Tensor) -> Tensor:
    return torch.cat([values[axis:] * values[axis] for axis in range(len(values))])


def _slice(part: range) -> slice:
    return slice(part.start, part.stop)
