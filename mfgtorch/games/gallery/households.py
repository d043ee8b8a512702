"""The economies of Huggett (1993) and Aiyagari (1994), after Achdou, Han, Lasry, Lions and Moll."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgtorch.arrays import like
from mfgtorch.entropy import Entropy, NoEntropy
from mfgtorch.errors import SettingError
from mfgtorch.games.base import Game
from mfgtorch.games.clock import delta_of
from mfgtorch.inputs import as_numbers, check_parameter
from mfgtorch.population import Crowd
from mfgtorch.spaces import Finite, Real


@dataclass
class _Households(Game):
    """The state is wealth and the number of an income level. The action is consumption."""

    discount: float = 0.05
    risk_aversion: float = 2.0
    limit: float = 0.0
    incomes: Sequence[float] = (1.0, 2.0)
    rates: Sequence[Sequence[float]] = ((0.0, 1 / 3), (1 / 3, 0.0))  # from a row into a column
    wealth: float = 0.3  # above the limit, as a first guess
    dt: float = 0.25
    T = math.inf
    action_space = (Real(name="consumption"),)

    def __post_init__(self) -> None:
        check_parameter("limit", self.limit)
        for key in ("discount", "risk_aversion", "wealth"):
            check_parameter(key, getattr(self, key), above=0)
        incomes, rates = as_numbers("incomes", self.incomes), as_numbers("rates", self.rates)
        if incomes.ndim != 1 or len(incomes) < 2 or not (incomes > 0).all():
            raise SettingError("incomes", self.incomes, "give a list of two or more, all positive")
        if rates.shape != 2 * incomes.shape:
            raise SettingError("rates", self.rates, "give a row and a column for each income")
        if not isinstance(self.incomes, Tensor):
            self.incomes = tuple(incomes.tolist())
        if not isinstance(self.rates, Tensor):
            self.rates = tuple(map(tuple, rates.tolist()))
        self.state_space = (
            Real(self.limit, math.inf, "clamp", name="wealth"),
            Finite(len(incomes), name="income"),
        )

    def wage(self, t: Tensor, interest: Tensor) -> Tensor | float:
        """Return what multiplies the `incomes` at this interest rate."""
        return 1.0

    @abstractmethod
    def demand(self, t: Tensor, interest: Tensor) -> Tensor | float:
        """Return what others borrow from the households at this interest rate."""

    def rate(self, crowd: Crowd) -> Tensor:
        """Return the interest rate."""
        assert crowd.price is not None
        return crowd.price

    def income(self, t: Tensor, x: Tensor, crowd: Crowd) -> Tensor:
        """Return the interest and the wages of each household."""
        rate, earned = self.rate(crowd), like(x, self.incomes)[x[..., 1:].long()]
        return rate * x[..., :1] + self.wage(t, rate) * earned

    def default_entropy(self) -> Entropy:
        return NoEntropy()

    def initial(self, z: Tensor) -> Tensor:
        count = len(self.incomes)
        level = (count * torch.special.ndtr(z[..., 1])).floor().clamp_max(count - 1)
        return torch.stack([self.limit + self.wealth * (0.3 * z[..., 0]).exp(), level], -1)

    def action_bounds(self, t: Tensor, x: Tensor, crowd: Crowd) -> tuple[float, Tensor]:
        return 0.0, self.income(t, x, crowd) + (x[..., :1] - self.limit) / delta_of(self)

    def drift(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return torch.cat([self.income(t, x, crowd) - u, torch.zeros_like(u)], -1)

    def diffusion(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> float:
        return 0.0

    def switching(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return like(x, self.rates)[x[..., 1].long()]

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        power = 1 - self.risk_aversion
        return (u**power / power if power else u.log())[..., 0]

    def excess_demand(self, t: Tensor, crowd: Crowd) -> Tensor:
        return self.demand(t, self.rate(crowd)) - crowd.mean[..., :1]


@dataclass
class Huggett(_Households):
    """Households with risky incomes lend to each other, and may borrow down to `limit`.

    Wealth moves by da = (r a + y - c) dt, and consumption c has CRRA utility. The price is the
    interest rate r, at which the mean wealth is 0.
    """

    limit: float = -0.15
    incomes: Sequence[float] = (0.1, 0.2)
    rates: Sequence[Sequence[float]] = ((0.0, 1.2), (1.2, 0.0))
    wealth: float = 0.15
    price_space = (Real(-0.2, 0.2, name="interest"),)

    def demand(self, t: Tensor, interest: Tensor) -> float:
        return 0.0


@dataclass
class Aiyagari(_Households):
    """Households with risky wages rent their wealth K to firms, who produce A K^α L^(1 - α).

    The price is the interest rate, at which the firms want just that capital. It sets the wage too.
    A is the `productivity`, α the capital's `share`, and L the `labour` that firms employ.
    """

    productivity: float = 0.1
    share: float = 1 / 3
    depreciation: float = 0.05
    labour: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("productivity", "share", "labour"):
            check_parameter(key, getattr(self, key), above=0)
        check_parameter("depreciation", self.depreciation, least=0)
        if self.share >= 1:
            raise SettingError("share", self.share, "give a number below 1")
        highest = 2 * self.discount + self.depreciation
        self.price_space = (Real(-self.depreciation, highest, name="interest"),)

    def productivity_at(self, t: Tensor) -> Tensor | float:
        """Return A. A transition after a passing shock overrides this."""
        return self.productivity

    def wage(self, t: Tensor, interest: Tensor) -> Tensor:
        ratio = self.demand(t, interest) / self.labour
        return (1 - self.share) * self.productivity_at(t) * ratio**self.share

    def demand(self, t: Tensor, interest: Tensor) -> Tensor:
        rent = interest + self.depreciation
        return self.labour * (self.share * self.productivity_at(t) / rent) ** (1 / (1 - self.share))
