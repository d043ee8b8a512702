"""What lets every law be read as a pair, as a `Gaussian` can."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor


class UnpacksAsMoments:
    """A law that unpacks as (mean, variance). Subclasses hold those as fields or properties."""

    mean: Any
    variance: Any

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.mean, self.variance))

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> Tensor:
        return (self.mean, self.variance)[index]
