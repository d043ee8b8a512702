"""Least squares on noisy targets, which keeps only the blocks of features that the data support.

The features are made orthogonal in their order, so each block's coefficients tell what it adds to
those before. Groups of samples give their noise, whatever its law, as a jackknife would. A block
that stands out of the noise is shrunk by James and Stein's (1961) rule, and any other is dropped.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from scipy.special import chdtri, fdtri
from torch import Tensor

from mfgtorch.approximation.regression import NormalEquations

_LEVEL, _CHANCE = 0.995, 1e-4  # of the tests by the groups' scatter, and by that of the samples
_SURE, _LOUD = 6.0, 12.0  # of pooled evidence: its standard errors, and the most that one fit adds
_DIGITS = 1e-7  # the share of a target below which a block is rounding
_RIDGE, _ROUNDING = 1.0, 1e-10  # in samples, and as a share of a feature's own square


class NoisyFit(NamedTuple):
    """The coefficients of T targets on the orthogonal features, with their noise."""

    coefficients: Tensor  # [T, F]
    noise: Tensor  # [T, G, F], each group's share of their error; its squares sum to the variance
    least: Tensor  # [T], a coefficient's variance if all samples had the same noise


def noise_traces(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate the traces of a noise's covariance and of its square, from its `gram`."""
    trace, freedom = gram.diagonal(dim1=-2, dim2=-1).sum(-1), gram.shape[-1] - 1
    square = (gram.square().sum((-2, -1)) - trace.square() / freedom) * freedom**2
    return trace, (square / ((freedom - 1) * (freedom + 2))).clamp_min(0)


class BlockTest(NamedTuple):
    """The statistics of an F-test for each block of coefficients."""

    signal: Tensor  # the sum of their squares
    noise: Tensor  # what that would be if they were 0
    freedom: Tensor
    least: Tensor  # the signal that samples of even noise would hardly ever give
    groups: int

    def shares(self) -> Tensor:
        """Return the share of each block to keep."""
        freedom = self.freedom.cpu().numpy()
        bar = self.signal.new_tensor(fdtri(freedom, (self.groups - 1) * freedom, _LEVEL))
        stands = self.signal > torch.maximum(bar * self.noise, self.least)
        return torch.where(stands, 1 - self.noise / self.signal, 0.0)


@dataclass
class Evidence:
    """Many regressions together can show that a kind of block matters, where none does alone.

    Each series of them keeps the shares that the series before has shown to be worth keeping.
    """

    known: dict[str, float] = field(default_factory=dict)
    _seen: dict[str, list[tuple[float, float]]] = field(default_factory=dict)

    def shares(self, names: Sequence[Sequence[str]], test: BlockTest) -> Tensor:
        """Note the `test` of the blocks `names`, [T][blocks], and return their shares."""
        expected = test.noise * (1 + 2 / ((test.groups - 1) * test.freedom - 2))
        ratios = (test.signal / expected).nan_to_num(0).clamp_max(_LOUD)
        for row in zip(names, ratios.tolist(), test.freedom.tolist(), strict=True):
            for name, *seen in zip(*row, strict=True):
                self._seen.setdefault(name, []).append((seen[0], seen[1]))
        known = ratios.new_tensor([[self.known.get(name, 0.0) for name in row] for row in names])
        return torch.maximum(test.shares(), known)

    def significant(self) -> dict[str, float]:
        """Return the share to keep of each kind of block that has stood out in this series."""
        shares = {}
        for name, seen in self._seen.items():
            freedom = sum(degrees for _, degrees in seen)
            ratio = sum(per_feature * degrees for per_feature, degrees in seen) / freedom
            if ratio > 1 + _SURE * (2 / freedom) ** 0.5:
                shares[name] = 1 - 1 / ratio
        return shares


class GroupedRegression:
    """A regression on `features` [F, n], whose samples come in groups of the `sizes`.

    `blocks` has each block's number of features. The first `exact` features get no penalty.
    """

    def __init__(
        self, features: Tensor, sizes: Sequence[int], blocks: Sequence[int], exact: int
    ) -> None:
        self.features, self._sizes, self._blocks = features, list(sizes), list(blocks)
        self._parts = features.split(self._sizes, 1)
        self._grams = torch.stack([part @ part.T for part in self._parts])
        gram = self._grams.sum(0)
        gram.diagonal().mul_(1 + _ROUNDING).add_(_ROUNDING)[exact:] += _RIDGE
        self._root = NormalEquations(gram).root
        self._others = NormalEquations(gram - self._grams)

    def project(self, targets: Tensor) -> Tensor:
        """Return the coefficients [T, F] of `targets`, [T, n]."""
        return self._orthogonal(targets @ self.features.T)

    def fit(self, targets: Tensor) -> NoisyFit:
        """Return the coefficients of `targets`, with their noise."""
        pairs = zip(targets.split(self._sizes, 1), self._parts, strict=True)
        moments = torch.stack([group @ part.T for group, part in pairs])
        coefficients = self._orthogonal(moments.sum(0))
        left = moments - self.weights(coefficients) @ self._grams
        errors = self._others.solve((left - left.mean(0)).mT).mT @ self._root
        size, count = self.features.shape
        missed = (targets.square().sum(1) - coefficients.square().sum(1)).clamp_min(0)
        least = missed / (count - size)
        return NoisyFit(coefficients, (1 - 1 / len(errors)) ** 0.5 * errors.transpose(0, 1), least)

    def test(self, fit: NoisyFit) -> BlockTest:
        """Weigh each block of `fit` against its noise, [T, blocks]."""
        signal = torch.stack(
            [part.square().sum(1) for part in fit.coefficients.split(self._blocks, 1)], 1
        )
        grams = torch.stack([part @ part.mT for part in fit.noise.split(self._blocks, 2)], 1)
        (noise, square), sizes = noise_traces(grams), signal.new_tensor(self._blocks)
        # Noise along a few directions, such as a whole crowd's, has fewer degrees of freedom.
        freedom = torch.minimum(noise.square() / square, sizes).nan_to_num(1).clamp_min(1)
        least = fit.least[:, None] * signal.new_tensor(chdtri(self._blocks, _CHANCE))
        noise = noise + _DIGITS**2 * signal.sum(1, keepdim=True)
        return BlockTest(signal, noise, freedom, least, len(self._sizes))

    def per_feature(self, shares: Tensor) -> Tensor:
        """Repeat the blocks' `shares` [..., blocks] for each of their features."""
        return shares.repeat_interleave(torch.tensor(self._blocks, device=shares.device), -1)

    def weights(self, coefficients: Tensor) -> Tensor:
        """Convert orthogonal `coefficients` to weights of the features, [..., F]."""
        return torch.linalg.solve_triangular(self._root, coefficients, upper=False, left=False)

    def _orthogonal(self, moments: Tensor) -> Tensor:
        flat = moments.flatten(0, -2)
        coefficients = torch.linalg.solve_triangular(self._root.T, flat, upper=True, left=False)
        return coefficients.reshape(moments.shape)
