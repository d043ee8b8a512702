"""The one way in which a game's functions are called, so that a fault in one is always named."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from mfgtorch.arrays import like, unrepeated
from mfgtorch.errors import CrowdError, GameError, NotFiniteError, summary
from mfgtorch.games import Coefficients, Game
from mfgtorch.model.bounds import Admitted
from mfgtorch.model.faults import Call, same_numbers, title_of
from mfgtorch.model.spaces import has_varying_bounds, price_box, spaces_of
from mfgtorch.model.vectorised import Manner, StepFunction, at_once, of_step, stacked
from mfgtorch.population import Crowd, Crowds
from mfgtorch.spaces import Gaussian

Outcome = TypeVar("Outcome", bound=Tensor | tuple[Any, ...])

_COMPARED = 16  # one call in so many has its input compared, since NumPy writes leave no trace
_ANY = -1  # in a shape, the number of jumps, which the game chooses
_RUNAWAY = 1e12  # an input beyond this is the solver's fault


class Calls:
    """The functions of `game`. An exception, a wrong shape or a changed input is a `GameError`.

    A value that is not finite is one only inside `strictly`, since solvers also look at states
    that no agent reaches. No action outside the game's bounds is passed on.

    In place of one crowd, a call may have the `Crowds` of many steps.
    """

    def __init__(self, game: Game) -> None:
        self.game = game
        self.strict = False
        self.state_space, self.action_space = spaces_of(game)
        dim = game.state_dim
        self.shapes: dict[str, tuple[int, ...]] = {
            "initial": (dim,),
            "entrants": (dim,),
            "drift": (dim,),
            "diffusion": (dim, game.noise_dim) if game.noise_dim else (dim,),
            "running_reward": (),
            "terminal_reward": (),
            "common_diffusion": (dim, game.common_dim),
            "exits": (),
            "exit_reward": (),
            "switching": (self.state_space.modes.size,),
            "jump_rates": (_ANY,),
            "jump_sizes": (_ANY, dim),
        }
        # Games with finite coordinates are written with indicators, and 0.3 * (x == 1) is float32.
        self.widens = bool(self.state_space.counts or self.action_space.choices)
        self.varying_bounds = has_varying_bounds(game)
        self._admitted: tuple[object, Call, Admitted] | None = None  # for the last states
        self.listener: Callable[[str, Any], None] | None = None  # hears each function's values
        self._trusting = False
        self._allowing = False
        self._counts: dict[str, int] = {}
        self._manners: dict[str, Manner] = {}  # in which they are called for many steps
        self._writers: set[str] = set()  # they write to their input, so far without changing it
        self._broadcasts: dict[str, bool] = {}  # whether they take one state for many actions

    def strictly(self) -> AbstractContextManager[None]:
        """Require, inside the block, that all values and any gradients are finite."""
        return self._switched_on("strict")

    def trusting(self) -> AbstractContextManager[None]:
        """Compare no input inside the block, since that reads numbers back from the device."""
        return self._switched_on("_trusting")

    def allowing(self) -> AbstractContextManager[None]:
        """Pass actions on as they are inside the block, whose caller keeps them within bounds."""
        return self._switched_on("_allowing")

    @contextmanager
    def _switched_on(self, flag: str) -> Iterator[None]:
        before = getattr(self, flag)
        setattr(self, flag, True)
        try:
            yield
        finally:
            setattr(self, flag, before)

    def are_timeless(self, names: Iterable[str]) -> bool:
        """Tell whether none of these functions has read the time or the crowd of any `Crowds`."""
        return all(self._manners.get(name, Manner.TIMELESS) is Manner.TIMELESS for name in names)

    def initial(self, z: Tensor) -> Tensor:
        return self("initial", None, z, None, None)

    def terminal_reward(self, x: Tensor, crowd: Crowd) -> Tensor | float:
        if self.game.terminal_reward is None:  # a game without an end may have switched it off
            return 0.0
        return self("terminal_reward", None, x, None, crowd)

    def common_diffusion(
        self, t: Tensor, x: Tensor, u: Tensor | None, crowd: Crowd
    ) -> Tensor | float:
        return self("common_diffusion", t, x, u, crowd)

    def relaxed(self, t: Tensor, x: Tensor, action: Gaussian, crowd: Crowd) -> Coefficients:
        return self("relaxed", t, x, action, crowd)

    def pure(
        self, t: Tensor, x: Tensor, u: Tensor, crowd: Crowd, paid: bool = True
    ) -> Coefficients:
        """Return b, σ and r under the action `u`. The reward is 0 unless `paid`."""
        if self.state_space.all_finite:
            return Coefficients(0.0, 0.0, self("running_reward", t, x, u, crowd) if paid else 0.0)
        if paid and self.varying_bounds and not self._allowing:
            call = Call(self.game, "", t, x, u, crowd)
            return Coefficients(
                *self._within_bounds(call, u, "drift", "diffusion", "running_reward")
            )
        return Coefficients(
            self("drift", t, x, u, crowd),
            self("diffusion", t, x, u, crowd),
            self("running_reward", t, x, u, crowd) if paid else 0.0,
        )

    def __call__(
        self,
        name: str,
        t: Tensor | None,
        x: Tensor,
        action: Tensor | Gaussian | None,
        crowd: Crowd | None,
    ) -> Any:
        """Call the function `name` with those of the arguments that are not None."""
        if isinstance(action, Tensor) and not self._allowing:
            if self.varying_bounds:
                call = Call(self.game, name, t, x, action, crowd)
                return self._within_bounds(call, action, name)[0]
            action = self.action_space.clamp(action)
        if torch.compiler.is_compiling():  # a compiled rollout that fails is repeated eagerly
            return getattr(self.game, name)(*[a for a in (t, x, action, crowd) if a is not None])
        return self._called(Call(self.game, name, t, x, action, crowd))

    def admitted(self, t: Tensor | None, x: Tensor, crowd: Crowd | None) -> Admitted:
        """Call `action_bounds`. A step's functions all ask for the same states, so it is kept."""
        x = unrepeated(x, 3)
        box = self.action_space.box
        lengths = [(n, stride) for n, stride in zip(x.shape, x.stride(), strict=True) if n > 1]
        key = (id(t), id(crowd), x.data_ptr(), x._version, lengths, x.shape[-3:])
        if self._admitted is None or self._admitted[0] != key:
            assert box is not None
            while x.ndim > 3 and len(x) == 1:
                x = x[0]
            call = Call(self.game, "action_bounds", t, x, None, crowd)
            self._admitted = key, call, Admitted.of(box, x, self._checked(call))
        _, call, admitted = self._admitted
        if self.strict:
            admitted.check(call)
        return admitted

    def excess_demand(self, t: Tensor, crowd: Crowd, taped: bool = False) -> Tensor:
        """Return the excess demand [p] in `crowd`. Autograd sees it only if it is `taped`."""
        box = price_box(self.game)
        name = f"{type(self.game).__name__}.excess_demand"
        assert box is not None
        try:
            value = self.game.excess_demand(t.clone(), crowd)
        except CrowdError as error:
            raise GameError(f"{name} {error}") from None
        except Exception as error:
            raise GameError(f"{name} raised {summary(error)} in step {crowd.step}") from error
        wanted = (1, 1, len(box.low))
        if not isinstance(value, Tensor) or value.shape not in (wanted[i:] for i in range(3)):
            what = f"shape {list(value.shape)}" if isinstance(value, Tensor) else repr(value)[:40]
            remedy = f"return a tensor {list(wanted)}, with an entry for each price"
            raise GameError(f"{name} returned {what}; {remedy}")
        return (value if taped else value.detach()).to(t).flatten()

    def excess_demands(self, times: Tensor, crowds: Crowds) -> Tensor:
        """Return the excess demand [steps, p] in each of the `crowds`."""
        box = price_box(self.game)
        assert box is not None

        def at_all_steps(manner: Manner) -> Tensor | None:
            if manner is Manner.TIMELESS:  # it has nothing else to read
                return None
            value = at_once(manner, self.game.excess_demand, times, crowds, [], 1)
            whole = isinstance(value, Tensor) and value.shape == (len(crowds), 1, len(box.low))
            return value[:, 0].detach().to(times) if whole else None

        def step_by_step() -> Tensor:
            rows = zip(times, crowds.rows.tolist(), strict=True)
            return torch.stack([self.excess_demand(t, crowds.of_row(row)) for t, row in rows])

        return cast(Tensor, self._fastest("excess_demand", crowds, at_all_steps, step_by_step))

    def _within_bounds(self, call: Call, action: Tensor, *names: str) -> list[Any]:
        """Make the `call` of each function in `names`, with an `action` that is allowed."""
        admitted = self.admitted(call.t, call.x, call.crowd)
        if admitted.hopeless:
            return [admitted.masked(name, 0.0) for name in names]
        x = call.x if admitted.empty is None else admitted.x.expand_as(call.x)
        call = call._replace(x=x, action=admitted.stand_in.clamp(action))
        return [admitted.masked(name, self._called(call._replace(name=name))) for name in names]

    def _called(self, call: Call) -> Any:
        name = call.name
        if _repeats_states(call) and self._broadcasts.get(name, True) and not self.strict:
            with suppress(GameError):
                return self._once(call)
            self._broadcasts[name] = False
        return self._checked(call)

    def _once(self, call: Call) -> Any:
        """Pass each state only once, so that work which does not read the action is not repeated.

        The first time, that is compared with a call whose states and actions have the same shape.
        """
        x = call.x
        value = _for_each_action(self._checked(call._replace(x=x[:1])), x)
        if call.name not in self._broadcasts:
            assert isinstance(call.action, Tensor)
            wanted = like(x, self._checked(call._replace(x=x[-2:], action=call.action[-2:])))
            found = like(x, value)
            if found.ndim >= x.ndim - 1:
                found = found[-2:]
            if found.shape != wanted.shape or not torch.allclose(found, wanted, 1e-9, 0, True):
                raise GameError
            self._broadcasts[call.name] = True
        return value

    def _in_many_steps(self, call: Call, crowds: Crowds) -> Any:
        """Make a `call` whose scenarios are the steps of `crowds`."""
        name = call.name
        times = cast(Tensor, call.t)
        inputs = [call.x] if call.action is None else [call.x, cast(Tensor, call.action)]
        trailing = len(self.shapes.get(name, (self.game.action_dim,)))

        def in_one_step(t: Tensor, crowd: Crowd, x: Tensor, u: Tensor | None = None) -> Call:
            return Call(self.game, name, t, x, u, crowd)

        def at_all_steps(manner: Manner) -> Any:
            if name in self._writers:
                return None
            before = [_copy_of(tensor) for tensor in inputs] if self._is_due(name) else None
            versions = [tensor._version for tensor in inputs]
            function: StepFunction = lambda *given: in_one_step(*given).evaluate()  # noqa: E731
            value = at_once(manner, function, times, crowds, inputs, trailing)
            first = in_one_step(times[0], crowds.of_row(int(crowds.rows[0])), *(before or inputs))
            if _have_changed(inputs, versions, before):
                raise first.overwriting()
            try:
                value = None if value is None else self._checked_value(first, value)
            except GameError:  # a single step's call names the fault better
                return None
            if self.listener and value is not None:
                self.listener(name, value)
            return value

        def step_by_step() -> Any:
            values = []
            for step, row in enumerate(crowds.rows.tolist()):
                own = [of_step(tensor, step) for tensor in inputs]
                values.append(self._checked(in_one_step(times[step], crowds.of_row(row), *own)))
            return stacked(values, inputs, trailing)

        return self._fastest(name, crowds, at_all_steps, step_by_step)

    def _fastest(
        self,
        name: str,
        crowds: Crowds,
        at_all_steps: Callable[[Manner], Any],
        step_by_step: Callable[[], Any],
    ) -> Any:
        """Call the function `name` in the first manner that it allows, and remember that.

        Nothing is remembered of a call that fails in every manner, since its input is then at
        fault.
        """
        manner = self._manners.get(name, Manner.TIMELESS)
        value = None
        if manner is Manner.TIMELESS and not self.strict:
            value = at_all_steps(manner)
            manner = Manner.VECTORISED if value is None else manner
        vectorises = len(crowds) > 1 and crowds.source.vectorises and not self.strict
        if manner is Manner.VECTORISED and vectorises:
            value = at_all_steps(manner)
            manner = Manner.STEPWISE if value is None else manner
        if value is None:
            value = step_by_step()
        self._manners[name] = manner
        return value

    def _is_due(self, name: str) -> bool:
        """Count a call of the function `name`, and tell whether its input is to be compared."""
        count = self._counts.get(name, 0)
        self._counts[name] = count + 1
        return not (self._trusting or count % _COMPARED)

    def _checked(self, call: Call) -> Any:
        if isinstance(call.crowd, Crowds):
            return self._in_many_steps(call, call.crowd)
        name = call.name
        inputs = call.tensors()
        versions = [tensor._version for tensor in inputs]
        compared = self._is_due(name) or self.strict or name in self._writers
        before = call.copy() if compared else None
        try:
            value = call.evaluate()
        except CrowdError as error:
            raise GameError(f"{title_of(self.game, name)} {error}") from None
        except Exception as error:
            raise (before or call).failure(error) from error
        written = versions != [tensor._version for tensor in inputs]
        if before.differs_from(call) if before else written:
            raise (before or call).overwriting()
        if written:
            self._writers.add(name)
        value = self._checked_value(call, value)
        if self.listener:
            self.listener(name, value)
        return value

    def _checked_value(self, call: Call, value: Any) -> Any:
        name = call.name
        if name in self.shapes:
            self._check(call, value, self.shapes[name])
            value = _beside(call.x, value)
            widened = self.widens and name != "exits" and isinstance(value, Tensor)
            return value.to(call.x.dtype) if widened else value
        if name == "action_bounds":
            return self._checked_bounds(call, value)
        if not isinstance(value, tuple | list) or len(value) != len(Coefficients._fields):
            raise call.fault(f"returned {type(value).__name__}", "return mfg.Coefficients")
        for part, kind in zip(value, ("drift", "diffusion", "running_reward"), strict=True):
            self._check(call, part, self.shapes[kind])
        return Coefficients(*(_beside(call.x, part) for part in value))

    def _checked_bounds(self, call: Call, ends: object) -> list[Tensor]:
        dim = self.game.action_dim
        remedy = f"return (low, high), each a number or a tensor [..., {dim}]"
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise call.fault(f"returned {type(ends).__name__}", remedy)
        try:
            tensors = [like(call.x, end) for end in ends]
        except (TypeError, ValueError, RuntimeError):
            raise call.fault("returned bounds that are no numbers", remedy) from None
        for end in tensors:
            if 1 < end.ndim != call.x.ndim and end.shape[-2] > 1:
                raise shape_fault(call, end, (*call.batch, dim))
            _check_broadcast(call, end, (dim,))
        return tensors

    def _check(self, call: Call, value: object, trailing: tuple[int, ...]) -> None:
        trailing = filled(trailing, value, call.x)
        if isinstance(value, Tensor):
            widest = call.action if isinstance(call.action, Tensor) else call.x
            usual = ((*widest.shape[:-1], *trailing), (*call.x.shape[:-1], *trailing), trailing, ())
            if value.shape not in usual:
                _check_broadcast(call, value, trailing)
        elif not isinstance(value, int | float):
            raise call.fault(f"returned {type(value).__name__}", "return a torch tensor")
        if self.strict:
            value = torch.as_tensor(value, dtype=call.x.dtype)
            if self.action_space.choices and call.action is not None and not trailing:
                value = value.where(value != -math.inf, 0.0)  # an action that is not allowed
            if call.name == "switching":
                own = self.state_space.mode_of(call.x)[..., None]
                value = value.to(own.device).where(torch.arange(trailing[0]).to(own) != own, 0.0)
            _check_finite(call, value, trailing)


def filled(shape: tuple[int, ...], value: object, x: Tensor) -> tuple[int, ...]:
    """Put into a `shape` for one agent the number of jumps that `value` has, at the states `x`."""
    if _ANY not in shape:
        return shape
    sizes = value.shape if isinstance(value, Tensor) else ()
    has_axis = len(sizes) == len(shape) or len(sizes) > x.ndim + len(shape) - 2
    return (sizes[-len(shape)] if has_axis else 1, *shape[1:])


def finite(calls: Calls, simulate: Callable[[], Outcome]) -> Outcome:
    """Call `simulate`. If its outcome is not finite, repeat it strictly to name the cause."""
    outcome = simulate()
    parts = outcome[:2] if isinstance(outcome, tuple) else (outcome,)
    if not all(math.isfinite(part.sum() if isinstance(part, Tensor) else part) for part in parts):
        with calls.strictly():
            simulate()
    return outcome


def shape_fault(call: Call, value: Tensor, wanted: tuple[int, ...]) -> GameError:
    """Build the error for a `value` that should have the shape `wanted`."""
    return call.fault(
        f"returned shape {list(value.shape)} for a batch of shape {list(call.x.shape)}",
        f"that would broadcast wrongly or not at all, so return shape {list(wanted)}",
    )


def _copy_of(tensor: Tensor) -> Tensor:
    """Copy `tensor`, without writing out the axes along which it only repeats itself."""
    once = tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]
    return once.clone().expand_as(tensor)


def _have_changed(
    tensors: Sequence[Tensor], versions: list[int], copies: Sequence[Tensor] | None
) -> bool:
    """Compare `tensors` with any earlier `copies`, or else with their earlier `versions`."""
    if copies is None:
        return versions != [tensor._version for tensor in tensors]
    return not all(map(same_numbers, tensors, copies))


def _beside(x: Tensor, value: Any) -> Any:
    """Move a constant, which a game may have made on the CPU, to the device of `x`."""
    return value.to(x.device) if isinstance(value, Tensor) else value


def _repeats_states(call: Call) -> bool:
    """Tell whether the same states meet several actions, which lie along the first axis."""
    x = call.x
    u = call.action
    return isinstance(u, Tensor) and x.ndim == u.ndim > 3 and len(x) > 1 and not x.stride(0)


def _for_each_action(value: Tensor | float, x: Tensor) -> Tensor | float:
    """Repeat along the first axis a `value` that has it only once, since it reads no action."""
    once = isinstance(value, Tensor) and value.ndim >= x.ndim - 1 and len(value) == 1
    return value.expand(len(x), *value.shape[1:]) if once and isinstance(value, Tensor) else value


def _check_broadcast(call: Call, value: Tensor, trailing: tuple[int, ...]) -> None:
    wanted = (*call.batch, *trailing)
    pairs = zip(reversed(value.shape), reversed(wanted), strict=False)
    if value.ndim > len(wanted) or any(size not in (1, right) for size, right in pairs):
        raise shape_fault(call, value, wanted)


def _check_finite(call: Call, value: Tensor, trailing: tuple[int, ...]) -> None:
    if not value.requires_grad and value.isfinite().all():
        return
    rows = call.rows()
    crowd = call.crowd
    means = () if crowd is None else (crowd.mean, crowd.action_mean)
    if not all(mean.abs().max() < _RUNAWAY for mean in means):
        return
    moderate = (rows.abs() < _RUNAWAY).all(-1)
    values = value.detach().to(rows).expand(*call.batch, *trailing).reshape(len(rows), -1)
    broken = ~values.isfinite().all(-1) & moderate
    if broken.any():
        agent = _nearest_zero(rows, broken)
        number = float(values[agent][~values[agent].isfinite()][0])
        what = f"returned {'NaN' if math.isnan(number) else number}"
        remedy = "keep it finite for every action and every state that agents reach, as with clamp"
        raise call.fault(what, remedy, agent, NotFiniteError)
    if value.requires_grad and (gradients := call.gradients()) is not None:
        broken = ~gradients.isfinite().all(-1) & moderate
        if broken.any():
            remedy = "clamp the argument of any root or logarithm away from 0, or use policy=auto"
            what = "has a gradient that is not finite"
            raise call.fault(what, remedy, _nearest_zero(rows, broken), NotFiniteError)


def _nearest_zero(rows: Tensor, among: Tensor) -> int:
    """Return the index of the row that is nearest to 0 of those marked."""
    return int(rows.norm(dim=-1).masked_fill(~among, math.inf).argmin())
