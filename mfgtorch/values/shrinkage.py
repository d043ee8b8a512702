"""Least squares on noisy targets, which keeps only the blocks of features that the data support.

The features are made orthogonal in their order, so each block's coefficients tell what it adds to
those before. Groups of samples give their noise, whatever its law, as a jackknife would. A block
that stands out of the noise is shrunk by James and Stein's rule, and any other is dropped.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from scipy.special import chdtri, fdtri
from torch import Tensor

_LEVEL, _CHANCE = 0.995, 1e-4  # of the tests by the groups' scatter, and by that of the samples
_SURE, _LOUD = 6.0, 12.0  # of pooled evidence: its standard errors, and the most that one fit adds
_DIGITS = 1e-7  # the share of a target below which a block is rounding
_RIDGE, _ROUNDING = 1.0, 1e-10  # in samples, and as a share of a feature's own square


class Coefficients(NamedTuple):
    """Those of T targets on the orthogonal features."""

    found: Tensor  # [T, F]
    noise: Tensor  # [T, G, F], each group's share of their error; its squares sum to the variance
    least: Tensor  # [T], a coefficient's variance if all samples had the same noise


def traces(gram: Tensor) -> tuple[Tensor, Tensor]:
    """Those of a noise's covariance and of its square, from the errors' `gram` [..., G, G]."""
    trace, freedom = gram.diagonal(dim1=-2, dim2=-1).sum(-1), gram.shape[-1] - 1
    square = (gram.square().sum((-2, -1)) - trace.square() / freedom) * freedom**2
    return trace, (square / ((freedom - 1) * (freedom + 2))).clamp_min(0)


class Strength(NamedTuple):
    """Of blocks of coefficients."""

    signal: Tensor  # the sum of their squares
    noise: Tensor  # what that would be if they were 0
    freedom: Tensor
    least: Tensor  # the signal that samples of even noise would hardly ever give
    groups: int

    def shares(self) -> Tensor:
        """How much of each to keep."""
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

    def shares(self, names: Sequence[Sequence[str]], strength: Strength) -> Tensor:
        """Those of the blocks with these `names`, [T][blocks]."""
        expected = strength.noise * (1 + 2 / ((strength.groups - 1) * strength.freedom - 2))
        ratios = (strength.signal / expected).nan_to_num(0).clamp_max(_LOUD)
        for row in zip(names, ratios.tolist(), strength.freedom.tolist(), strict=True):
            for name, *seen in zip(*row, strict=True):
                self._seen.setdefault(name, []).append((seen[0], seen[1]))
        known = ratios.new_tensor([[self.known.get(name, 0.0) for name in row] for row in names])
        return torch.maximum(strength.shares(), known)

    def learned(self) -> dict[str, float]:
        """What this series has shown."""
        found = {}
        for name, seen in self._seen.items():
            freedom = sum(own for _, own in seen)
            ratio = sum(each * own for each, own in seen) / freedom
            if ratio > 1 + _SURE * (2 / freedom) ** 0.5:
                found[name] = 1 - 1 / ratio
        return found


class GroupedRegression:
    """On `features` [F, n], whose samples come in groups of the `sizes`."""

    def __init__(
        self, features: Tensor, sizes: Sequence[int], blocks: Sequence[int], exact: int
    ) -> None:
        """`blocks` has their numbers of features. The first `exact` features get no penalty."""
        self.features, self._sizes, self._blocks = features, list(sizes), list(blocks)
        self._parts = features.split(self._sizes, 1)
        self._grams = torch.stack([part @ part.T for part in self._parts])
        gram = self._grams.sum(0)
        gram.diagonal().mul_(1 + _ROUNDING).add_(_ROUNDING)[exact:] += _RIDGE
        self._root = torch.linalg.cholesky_ex(gram).L
        self._others = torch.linalg.cholesky_ex(gram - self._grams).L

    def project(self, targets: Tensor) -> Tensor:
        """The coefficients [T, F] of `targets`, [T, n]."""
        return self._orthogonal(targets @ self.features.T)

    def fit(self, targets: Tensor) -> Coefficients:
        """The same with their noise."""
        pairs = zip(targets.split(self._sizes, 1), self._parts, strict=True)
        moments = torch.stack([own @ part.T for own, part in pairs])
        found = self._orthogonal(moments.sum(0))
        left = moments - self.weights(found) @ self._grams
        errors = torch.cholesky_solve((left - left.mean(0)).mT, self._others).mT @ self._root
        size, count = self.features.shape
        least = (targets.square().sum(1) - found.square().sum(1)).clamp_min(0) / (count - size)
        return Coefficients(found, (1 - 1 / len(errors)) ** 0.5 * errors.transpose(0, 1), least)

    def strength(self, fit: Coefficients) -> Strength:
        """That of each block, [T, blocks]."""
        signal = torch.stack([part.square().sum(1) for part in fit.found.split(self._blocks, 1)], 1)
        grams = torch.stack([part @ part.mT for part in fit.noise.split(self._blocks, 2)], 1)
        (noise, square), sizes = traces(grams), signal.new_tensor(self._blocks)
        # Noise along a few directions, such as a crowd's luck, has fewer degrees of freedom.
        freedom = torch.minimum(noise.square() / square, sizes).nan_to_num(1).clamp_min(1)
        least = fit.least[:, None] * signal.new_tensor(chdtri(self._blocks, _CHANCE))
        noise = noise + _DIGITS**2 * signal.sum(1, keepdim=True)
        return Strength(signal, noise, freedom, least, len(self._sizes))

    def each(self, shares: Tensor) -> Tensor:
        """Numbers for the blocks [..., blocks], as one for each feature."""
        return shares.repeat_interleave(torch.tensor(self._blocks, device=shares.device), -1)

    def weights(self, coefficients: Tensor) -> Tensor:
        """Those of the features themselves, [..., F]."""
        return torch.linalg.solve_triangular(self._root, coefficients, upper=False, left=False)

    def _orthogonal(self, moments: Tensor) -> Tensor:
        flat = moments.flatten(0, -2)
        found = torch.linalg.solve_triangular(self._root.T, flat, upper=True, left=False)
        return found.reshape(moments.shape)
