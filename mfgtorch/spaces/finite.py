"""Finite sets of states or actions, whose members are numbered in row-major order."""

import math
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor


@dataclass(frozen=True)
class FiniteSet:
    """The points whose coordinate i is one of 0 … `counts`[i] - 1."""

    counts: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.counts)

    def points(self, device: torch.device | str = "cpu") -> Tensor:
        """Return all members, [size, coordinates]. The tensor is shared, so do not write to it."""
        return _points(self.counts, torch.device(device))

    def index(self, points: Tensor) -> Tensor:
        """Number the members that are nearest to `points`, [..., coordinates] → [...]."""
        strides = _numbers(self.counts, points.device)[1]
        return (self.nearest(points.detach().nan_to_num()) * strides).sum(-1).long()

    def shift(self, moves: Tensor) -> Tensor:
        """Return how `moves` [..., coordinates] between members change their numbers."""
        return (moves.detach() @ _numbers(self.counts, moves.device)[1]).round().long()

    def nearest(self, points: Tensor) -> Tensor:
        """Return the members that are nearest to `points`."""
        return points.round().clamp_min(0).minimum(_numbers(self.counts, points.device)[0])


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _numbers(counts: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """Return each coordinate's largest value, and its stride in the numbering."""
    strides = [math.prod(counts[axis + 1 :]) for axis in range(len(counts))]
    rows = torch.tensor([counts, strides], dtype=torch.float64, device=device)
    return rows[0] - 1, rows[1]


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _points(counts: tuple[int, ...], device: torch.device) -> Tensor:
    last, strides = _numbers(counts, device)
    numbers = torch.arange(math.prod(counts), dtype=torch.float64, device=device)
    return (numbers[:, None] / strides).floor() % (last + 1)
