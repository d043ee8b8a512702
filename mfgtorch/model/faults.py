"""One call of a game's function, and the search for a single input that shows its fault."""

import copy
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgtorch.errors import BonusError, GameError, RaisedError, summary
from mfgtorch.games import Game
from mfgtorch.inputs import IN_GAME
from mfgtorch.model.spaces import spaces_of
from mfgtorch.population import Crowd
from mfgtorch.spaces import Gaussian, text_of


class _ReadError(BaseException):
    """A game has asked for a member that is being watched."""


def _watched(owner: Any, members: Collection[str]) -> Any:
    """Return a copy of `owner` that raises `_ReadError` if one of its `members` is read."""

    def get(self: Any, name: str) -> Any:
        if name in members:
            raise _ReadError
        return object.__getattribute__(self, name)

    twin = copy.copy(owner)
    kind = type(type(owner).__name__, (type(owner),), {"__getattribute__": get, "__slots__": ()})
    object.__setattr__(twin, "__class__", kind)
    return twin


class Call(NamedTuple):
    """One call of a game's function. Arguments that are None are not passed; `initial` gets `x`."""

    game: Game
    name: str
    t: Tensor | None
    x: Tensor
    action: Tensor | Gaussian | None
    crowd: Crowd | None

    def evaluate(self) -> Any:
        token = IN_GAME.set(True)
        try:
            return getattr(self.game, self.name)(*[a for a in self[2:] if a is not None])
        finally:
            IN_GAME.reset(token)

    def reads(self, of_crowd: Collection[str] = (), of_game: Collection[str] = ()) -> bool:
        """Tell whether the function reads one of these members of any crowd, or of its game."""
        call = self
        if of_game:
            call = call._replace(game=_watched(self.game, of_game))
        if of_crowd and self.crowd is not None:
            company = {name: _watched(each, of_crowd) for name, each in self.crowd.company.items()}
            call = call._replace(crowd=_watched(self.crowd.among(company), of_crowd))
        try:
            with suppress(Exception):
                call.evaluate()
        except _ReadError:
            return True
        return False

    def tensors(self) -> list[Tensor]:
        """List every tensor that the function could write to."""
        tensors = self._inputs() if self.t is None else [*self._inputs(), self.t]
        if self.crowd is not None:
            for crowd in (self.crowd, *self.crowd.company.values()):
                tensors += crowd.tensors()
        return tensors

    def copy(self) -> "Call":
        """Return the same call on copies, which the function may spoil."""
        crowd = self.crowd and self.crowd.cloned()
        if crowd and crowd.company:
            crowd = crowd.among({name: other.cloned() for name, other in crowd.company.items()})
        copied = self._with([part.detach().clone() for part in self._inputs()])
        return copied._replace(t=None if self.t is None else self.t.clone(), crowd=crowd)

    def differs_from(self, other: "Call") -> bool:
        pairs = zip(self.tensors(), other.tensors(), strict=True)
        return not all(same_numbers(first, second) for first, second in pairs)

    @property
    def batch(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(part.shape[:-1] for part in self._inputs()))

    def rows(self) -> Tensor:
        """Put each agent's state and action side by side."""
        parts = [part.detach().expand(*self.batch, -1) for part in self._inputs()]
        return torch.cat(parts, -1).flatten(0, -2)

    def gradients(self) -> Tensor | None:
        """Differentiate the function by `rows`. Return None if autograd does not see it."""
        rows = self.rows().requires_grad_()
        value = self._at(rows).evaluate()
        parts = value if isinstance(value, tuple | list) else [value]
        sums = [part.sum() for part in parts if isinstance(part, Tensor) and part.requires_grad]
        return torch.autograd.grad(sums, rows, allow_unused=True)[0] if sums else None

    def fault(
        self, what: str, remedy: str, agent: int = 0, kind: type[GameError] = GameError
    ) -> GameError:
        """Build the error that says `what` the function did with the input of `agent`."""
        where = "" if self.crowd is None else f" in step {self.crowd.step}"
        labels = ["z" if self.crowd is None else "x", "u"]
        if isinstance(self.action, Gaussian):
            labels[1:] = ["action.mean", "action.variance"]
        parts = self.rows()[agent].split([part.shape[-1] for part in self._inputs()])
        shown = [f"{label}={text_of(part)}" for label, part in zip(labels, parts, strict=False)]
        if self.t is not None:
            shown.insert(0, f"t={float(self.t):.4g}")
        name = title_of(self.game, self.name)
        return kind(f"{name} {what}{where}, at {', '.join(shown)}; {remedy}")

    def failure(self, error: Exception) -> GameError:
        """Build the error for an exception, which a write to a shared input raises too."""
        if isinstance(error, BonusError):
            return error
        if "single memory location" in str(error) or (self._overwrites() and not self._raises()):
            return self.overwriting()
        if self.crowd is not None and self.crowd.price is None and self.reads(["price"]):
            name = title_of(self.game, self.name)
            remedy = "declare one, such as (mfg.Real(),), with its excess_demand"
            return GameError(f"{name} reads crowd.price, but there is no price_space; {remedy}")
        remedy = (
            "Solvers also try states and actions far from the crowd's, so return a number or NaN "
            "for any of them"
        )
        if "Double" in str(error) and "Float" in str(error):
            remedy = "States are float64, so call .double() on the game's tensors and modules"
        return self.fault(
            f"failed on a batch of shape {list(self.x.shape)}",
            f"it raised {summary(error)}. {remedy}",
            self._witness(Call._raises),
            RaisedError,
        )

    def overwriting(self) -> GameError:
        """Build the error for a write to an input.

        The input at hand may be the one already written to, so points further out are tried too.
        """
        rows = self.rows()
        bounded = spaces_of(self.game)[1].box
        for factor in (1.0,) if bounded else (1.0, 1.5, 4.0, 64.0, -4.0):
            tried = self._at(torch.lerp(rows.mean(0), rows, factor) if factor != 1 else rows)
            if tried._overwrites():
                agent = tried._witness(Call._overwrites)
                break
        else:
            tried = self
            agent = 0
        return tried.fault("changed its input in place", "build a new tensor instead", agent)

    def _inputs(self) -> list[Tensor]:
        if isinstance(self.action, Gaussian):
            return [self.x, self.action.mean, self.action.variance]
        return [self.x] if self.action is None else [self.x, self.action]

    def _with(self, inputs: list[Tensor]) -> "Call":
        x, *rest = inputs
        return self._replace(x=x, action=Gaussian(*rest) if rest[1:] else next(iter(rest), None))

    def _at(self, rows: Tensor) -> "Call":
        """Return the same call for the agents `rows`."""
        parts = rows.unflatten(0, self.batch).split([part.shape[-1] for part in self._inputs()], -1)
        return self._with([part.clone() for part in parts])

    def _raises(self) -> bool:
        try:
            self.copy().evaluate()
        except Exception:
            return True
        return False

    def _overwrites(self) -> bool:
        copied = self.copy()
        with suppress(Exception):
            copied.evaluate()
        return self.differs_from(copied)

    def _witness(self, shows: Callable[["Call"], bool]) -> int:
        """Find by bisection an agent whose input `shows` the fault, repeating it to fill up."""
        rows = self.rows()
        low = 0
        high = len(rows)
        slots = torch.arange(len(rows), device=rows.device)
        if not shows(self._at(rows)):
            return 0
        while high - low > 1:
            middle = (low + high) // 2
            shown = shows(self._at(rows[low + slots % (middle - low)]))
            low, high = (low, middle) if shown else (middle, high)
        return low


def same_numbers(first: Tensor, second: Tensor) -> bool:
    """Tell whether two tensors are equal, with NaN in the same places."""
    if torch.equal(first, second):
        return True
    return first.shape == second.shape and torch.allclose(first, second, 0, 0, equal_nan=True)


def title_of(game: object, function: str) -> str:
    """Name one of a game's functions in a message. A reward may include a regulariser's bonus."""
    return getattr(getattr(game, function, None), "title", f"{type(game).__name__}.{function}")
