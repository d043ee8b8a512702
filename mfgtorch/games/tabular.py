"""An environment of MFGLib (Guo, Hu, Santamaria, Tajrobehkar and Zhang, 2023) as a game."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from mfgtorch.errors import CrowdError, SettingError, check_count
from mfgtorch.games.base import Game
from mfgtorch.games.empirical import Empirical
from mfgtorch.policies import Policy
from mfgtorch.population import Crowd, MeanField, joint_law_of
from mfgtorch.spaces import Categorical, Finite, FiniteSet

_MEMBERS = ("T", "S", "A", "mu0", "reward", "prob")
_ROUNDING = 1e-4  # by which probabilities in float32 may fail to add up to 1
_FEW = 16  # states, among which it does not pay to leave out those that no step reaches


class Solved(Protocol):
    """A `Result` or a `Trained`."""

    @property
    def policy(self) -> Policy: ...

    @property
    def mean_field(self) -> MeanField: ...


class _Kernel(NamedTuple):
    """The J next states of each state and action, as jumps, both [S A, J]."""

    chances: Tensor
    sizes: Tensor


class Tabular(Game):
    """The MFGLib `Environment` `env`, unchanged, with δ = 1 and N = `env.T` + 1.

    Its states and its actions are each one `Finite` coordinate, flattened in row-major order. Its
    functions are called in float64. Any object with the same members will do.
    """

    def __init__(self, env: Any) -> None:
        for name in [name for name in _MEMBERS if not hasattr(env, name)]:
            shown = getattr(env, "__name__", type(env).__name__)
            raise SettingError("env", shown, f"it has no {name}; give an MFGLib Environment")
        check_count("env.T", env.T, least=0)
        self.env, self.T, self.N = env, float(env.T + 1), int(env.T) + 1
        self._shapes = tuple(env.S), tuple(env.A)
        self._states, self._actions = (FiniteSet((math.prod(shape),)) for shape in self._shapes)
        self.state_space = (Finite(self._states.size),)
        self.action_space = (Finite(self._actions.size),)
        start = torch.as_tensor(env.mu0).flatten()
        if len(start) != self._states.size or not abs(float(start.sum()) - 1) <= _ROUNDING:
            remedy = f"give probabilities of shape {list(env.S)} that add up to 1"
            raise SettingError("env.mu0", f"<{len(start)} numbers, sum {start.sum():.6g}>", remedy)
        self._initial = Empirical(self._states.points(), start)
        self._last: tuple[Tensor, int, _Kernel] | None = None  # `prob`, its version and its jumps
        self._asked: tuple[Crowd, _Kernel] | None = None

    def policy_tensor(self, run: Solved) -> Tensor:
        """Return the policy of a `Result` or a `Trained` as MFGLib's, [T + 1, *S, *A].

        It has the dtype of `env.mu0`, as MFGLib's functions expect.
        """
        layout, x = run.policy.layout, self._states.points()
        sizes = (layout.steps, layout.state_counts, layout.action_counts)
        if sizes != (self.N, self._states.counts, self._actions.counts):
            raise SettingError("run", "<a result>", "it has other sizes; give a run of this game")
        with torch.no_grad():
            laws = [run.policy(step, x, run.mean_field[step]) for step in range(self.N)]
        table = torch.stack([law.probs for law in laws if isinstance(law, Categorical)])
        shape = (self.N, *self._shapes[0], *self._shapes[1])
        return table.reshape(shape).to(torch.as_tensor(self.env.mu0))

    def initial(self, z: Tensor) -> Tensor:
        return self._initial(z)

    def running_reward(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        table = self._table("reward", crowd, self._shapes[0] + self._shapes[1])
        return table.to(x).take(self._row(x, u))

    def jump_rates(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self._kernel(crowd).chances.to(x)[self._row(x, u)]

    def jump_sizes(self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd) -> Tensor:
        return self._kernel(crowd).sizes.to(x)[self._row(x, u)].unsqueeze(-1)

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> float:
        return 0.0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None, "_asked": None}

    def _row(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.add(u, x, alpha=self._actions.size)[..., 0].long()

    def _table(self, name: str, crowd: Crowd, shape: tuple[int, ...]) -> Tensor:
        """Call the environment's function `name` on the crowd's joint law."""
        law = joint_law_of(crowd, self._states, self._actions)
        home = torch.as_tensor(self.env.mu0).device  # where its own tables are
        law = law.reshape(self._shapes[0] + self._shapes[1]).to(home).clone()
        with _in_float64():
            try:
                table = getattr(self.env, name)(crowd.step, law)
            except RuntimeError:
                with _Promoting():
                    table = getattr(self.env, name)(crowd.step, law)
        if not isinstance(table, Tensor) or table.shape != shape:
            got = list(table.shape) if isinstance(table, Tensor) else type(table).__name__
            raise CrowdError(f"got {got} from env.{name}; it must return shape {list(shape)}")
        return table

    def _kernel(self, crowd: Crowd) -> _Kernel:
        """Return the step's jumps. MFGLib takes no step after T, so there are none then."""
        if crowd.step >= self.N - 1:
            none = torch.zeros(self._states.size * self._actions.size, 1, dtype=torch.float64)
            return _Kernel(none, none)
        if self._asked and self._asked[0] is crowd:  # the sizes, after the rates
            return self._asked[1]
        table = self._table("prob", crowd, 2 * self._shapes[0] + self._shapes[1])
        if not (self._last and self._last[0] is table and self._last[1] == _version(table)):
            self._last = table, _version(table), self._jumps(table, crowd.step)
        self._asked = crowd, self._last[2]
        return self._last[2]

    def _jumps(self, table: Tensor, step: int) -> _Kernel:
        """Keep the entries of `prob` that are not 0, which are few in a large game."""
        count = self._states.size
        chances = table.reshape(count, -1).T.double()
        gaps = (chances.detach().sum(1) - 1).abs()
        if gaps.max() > _ROUNDING:
            state, action = divmod(int(gaps.argmax()), self._actions.size)
            raise CrowdError(
                f"got probabilities from env.prob that add up to {chances[gaps.argmax()].sum():.6g}"
                f" in step {step}, at state {state} and action {action}; make them add up to 1"
            )
        chances, targets = chances / chances.sum(1, True), self._states.points(chances.device).T
        if count > _FEW and not chances.requires_grad:
            targets = chances.abs().topk(int((chances != 0).sum(1).max()), sorted=False).indices
            chances = chances.gather(1, targets)
        own = self._states.points(chances.device).repeat_interleave(self._actions.size, 0)
        return _Kernel(chances, targets - own)


def _version(table: Tensor) -> int:
    return 0 if table.is_inference() else table._version


@contextmanager
def _in_float64() -> Iterator[None]:
    """Make new tensors float64. Differences of a game's values would drown in float32's noise."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


class _Promoting(TorchFunctionMode):
    """Repeats in float64 an operation that refuses to mix precisions, as `@` does."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, positional: Any = (), named: Any = None
    ) -> Any:
        try:
            return function(*positional, **(named or {}))
        except RuntimeError:
            return function(*map(_doubled, positional), **(named or {}))


def _doubled(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_doubled, value))
    return value.double() if isinstance(value, Tensor) and value.is_floating_point() else value
