"""The normal law."""

from typing import NamedTuple

from torch import Tensor


class Gaussian(NamedTuple):
    """Independent normal action coordinates. `variance` broadcasts against `mean`, [..., k]."""

    mean: Tensor
    variance: Tensor
