"""A policy from elsewhere: a function or a network of the step and the states."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from mfgtorch.errors import MfgError, SettingError, summary
from mfgtorch.policies.base import Layout
from mfgtorch.policies.stepwise import StepwisePolicy
from mfgtorch.population import States
from mfgtorch.spaces import (
    ActionSpace,
    FreeLaw,
    Gaussian,
    Law,
    free_law,
    law_of_actions,
    law_of_distribution,
    text_of,
)

_ROUNDING = 1e-6  # by which a label may miss a whole number
_PROBES = 64  # states at which a function is tried

Function = Callable[[int, Tensor], Any]


@dataclass(frozen=True)
class Borrowed:
    """A user's `function`, which no copy of a policy copies, moves or freezes."""

    function: Function

    def __deepcopy__(self, memo: object) -> Self:
        return self


class FunctionPolicy(StepwisePolicy):
    """Plays what `function(step, x)` returns for the states [n, d]: actions [n, k], or their law.

    That law is a `torch.distributions.Distribution`. An action beyond its bounds counts as the
    nearest allowed one. A network gets the states in its own precision, in evaluation mode.
    """

    def __init__(self, function: Any) -> None:
        super().__init__()
        self.anchor = nn.Parameter(torch.zeros(1, dtype=torch.float64))  # it marks the device
        self.function = function
        self._is_shaped = False

    def build(self, layout: Layout) -> None:
        """Several populations have a list with a function for each."""
        if not layout.populations:
            super().build(layout)
            return
        self.layout = layout
        self.parts = nn.ModuleList(map(FunctionPolicy, self.function))
        for name in layout.populations:
            self.of(name).build(layout.of(name))

    def lay_out(self) -> None:
        """Call the function at some states, to find out what kind of law it returns."""
        layout = self.layout
        space = layout.state_space
        x = space.snap(self.anchor.new_tensor([layout.centre] * (layout.action_dim + _PROBES)))
        outputs = [self._output(step, x) for step in sorted({0, layout.steps - 1})]
        self.is_random = any(isinstance(each, Distribution) for each in outputs)
        laws = [self._converted(layout.action_space, 0, x, each) for each in outputs]
        again = self._converted(layout.action_space, 0, x, self._output(0, x))
        if not torch.allclose(again.mean, laws[0].mean, equal_nan=True):
            raise self._fault(0, x, "drew its actions at random; return their distribution")
        self._is_shaped = any(not isinstance(free_law(law), Gaussian) for law in laws)

    @property
    def shaped(self) -> bool:
        return self._is_shaped

    def law(self, step: int, points: Tensor) -> FreeLaw:
        return free_law(self.law_within(self.layout.action_space, step, points))

    def law_within(self, space: ActionSpace, step: int, points: Tensor) -> Law:
        return self._converted(space, step, points, self._output(step, points))

    def single_action(self, step: int, x: Tensor, crowd: States) -> Tensor:
        u = self._actions(step, x, self._output(step, x))
        return self.actions_at(step, x, crowd).clamp(u)

    def _output(self, step: int, x: Tensor) -> Any:
        function = _unwrapped(self.function)
        states = x.detach().reshape(-1, x.shape[-1]).clone()
        try:
            with torch.no_grad(), _evaluating(function):
                return function(step, states.to(_precision_of(function, states)))
        except MfgError:
            raise
        except Exception as error:
            raise self._fault(step, x, f"raised {summary(error)}") from error

    def _converted(self, space: ActionSpace, step: int, x: Tensor, output: Any) -> Law:
        if not isinstance(output, Distribution):
            return law_of_actions(space, self._actions(step, x, output))
        try:
            return law_of_distribution(space, output, self._shape(x))
        except (ValueError, NotImplementedError, RuntimeError) as error:
            why = str(error) or "give one with icdf, or with log_prob, mean and stddev"
            raise self._fault(step, x, f"returned a {type(output).__name__}; {why}") from None

    def _actions(self, step: int, x: Tensor, output: Any) -> Tensor:
        shape = self._shape(x)
        rows = (shape[:-1].numel(), shape[-1])
        remedy = f"return actions of shape {list(rows)}, or a torch distribution of them"
        try:
            u = torch.as_tensor(output, dtype=x.dtype, device=x.device)
        except (TypeError, ValueError, RuntimeError):
            raise self._fault(step, x, f"returned {type(output).__name__}; {remedy}") from None
        if u.shape == rows[:1] and shape[-1] == 1:
            u = u[:, None]
        if u.shape not in (rows, (1, rows[1]), rows[1:], ()):
            raise self._fault(step, x, f"returned shape {list(u.shape)}; {remedy}")
        u = u.expand(rows)
        if (u.isnan().any(-1) & x.isfinite().all(-1).flatten()).any():
            raise self._fault(step, x, "returned NaN; give an action at every state")
        choices = self.layout.action_space.choices
        if choices and (wrong := ((u - choices.nearest(u)).abs() > _ROUNDING).any(-1)).any():
            what = f"returned {text_of(u[wrong][0])}, which is none of the game's actions"
            raise self._fault(step, x, f"{what}; return whole labels from 0")
        return u.reshape(shape)

    def _shape(self, x: Tensor) -> torch.Size:
        return torch.Size((*x.shape[:-1], self.layout.action_dim))

    def _fault(self, step: int, x: Tensor, what: str) -> SettingError:
        function = _unwrapped(self.function)
        name = getattr(function, "__name__", type(function).__name__)
        states = [x.shape[:-1].numel(), x.shape[-1]]
        return SettingError("policy", name, f"in step {step}, for states {states}, it {what}")

    def _load_from_state_dict(self, state: Mapping[str, Tensor], prefix: str, *rest: Any) -> None:
        """Take the saved precision too."""
        for name, parameter in self.named_parameters():
            if prefix + name in state:
                parameter.data = parameter.data.to(state[prefix + name].dtype)
        super()._load_from_state_dict(state, prefix, *rest)


def _unwrapped(function: Function | Borrowed) -> Function:
    return function.function if isinstance(function, Borrowed) else function


def _precision_of(function: Function, usual: Tensor) -> Tensor:
    """Return a tensor of the precision, and on the device, in which `function` computes."""
    return next(function.parameters(), usual) if isinstance(function, nn.Module) else usual


@contextmanager
def _evaluating(function: Function) -> Iterator[None]:
    """Switch off a network's dropout and the like, inside the block."""
    modules = list(function.modules()) if isinstance(function, nn.Module) else []
    training = [module for module in modules if module.training]
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True
