"""A policy's value function at the steps 0 … N, in a form that needs no game's code."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfgtorch.approximation import Basis, Exponential, FittedValue, MeshTables, Network
from mfgtorch.arrays import as_array
from mfgtorch.policies import Layout
from mfgtorch.population import States, charted, coordinates, plain_features, summary_of
from mfgtorch.storage.records import BASIS, EXPONENTIAL, State

_CHUNK = 2**14  # states in one call of a fit


class ValueFunction(ABC):
    """The payoff from a step on, discounted to that step. `x` is [C, n, d], and values [C, n]."""

    @abstractmethod
    def at(self, step: int, x: Tensor, crowd: States) -> Tensor:
        """Return the value at the states `x`, in that step's `crowd`."""

    @abstractmethod
    def covers(self, step: int, x: Tensor, crowd: States) -> bool:
        """Tell whether all of `x` lie where it was computed. Further out it is only continued."""

    @abstractmethod
    def every(self, stride: int) -> "ValueFunction":
        """Keep every `stride`-th step."""

    @abstractmethod
    def state_dict(self) -> State:
        """Return it as plain data, which `value_function_from` reads."""

    def unknown(self, step: int) -> str | None:
        """Say why it has no values at `step`, if it has none."""
        return None


@dataclass(frozen=True)
class ValueTables(ValueFunction):
    """The values at the cells of a mesh."""

    layout: Layout
    tables: MeshTables

    def at(self, step: int, x: Tensor, crowd: States) -> Tensor:
        y = as_array(self.layout.state_space.chart(x).flatten(0, 1)).T
        known = np.isfinite(y).all(0)
        values = np.where(known, self.tables.at(step, np.where(known, y, 0.0)), np.nan)
        return torch.from_numpy(values).to(x).view(x.shape[:-1])

    def covers(self, step: int, x: Tensor, crowd: States) -> bool:
        mesh = self.tables.mesh
        points = mesh.unshifted(np.moveaxis(as_array(self.layout.state_space.chart(x)), -1, 0))
        pairs = zip(mesh.axes, points, strict=True)
        return all(a.periodic or ((a.low <= y) & (y <= a.high)).all() for a, y in pairs)

    def every(self, stride: int) -> "ValueTables":
        return ValueTables(self.layout, self.tables.every(stride))

    def state_dict(self) -> State:
        return {"kind": "tables", **self.tables.state_dict()}


@dataclass(frozen=True)
class ValueFits(ValueFunction):
    """A regression for each step. Where one is None, `reason` says why."""

    layout: Layout
    fits: tuple[FittedValue | None, ...]
    reason: str | None = None

    def at(self, step: int, x: Tensor, crowd: States) -> Tensor:
        fit, points = self._fit(step), self._points(x, crowd)
        rows = points.flatten(0, 1).split(_CHUNK)
        return torch.cat([fit.at(part) for part in rows]).view(points.shape[:-1])

    def covers(self, step: int, x: Tensor, crowd: States) -> bool:
        basis = self._fit(step).basis
        y = basis.standard(self._points(x, crowd))
        return bool(basis.wrapped or ((basis.box[0] <= y) & (y <= basis.box[1])).all())

    def every(self, stride: int) -> "ValueFits":
        return ValueFits(self.layout, self.fits[::stride], self.reason)

    def state_dict(self) -> State:
        return {
            "kind": "fits",
            "fits": [f and saved_fit(f) for f in self.fits],
            "reason": self.reason,
        }

    def unknown(self, step: int) -> str | None:
        return self.reason if self.fits[step] is None else None

    def _fit(self, step: int) -> FittedValue:
        fit = self.fits[step]
        assert fit is not None
        return fit

    def _points(self, x: Tensor, crowd: States) -> Tensor:
        space, alive = self.layout.state_space, self.layout.reads_alive
        summary = summary_of(charted(crowd, space), alive) if self.layout.common_noise else None
        return coordinates(space.chart(x), summary, space)


@dataclass(frozen=True)
class ValueNetwork(ValueFunction):
    """A network of the step and the `plain_features`, read at every `stride`-th of its steps."""

    layout: Layout
    network: Network
    stride: int = 1

    def at(self, step: int, x: Tensor, crowd: States) -> Tensor:
        return self.network.to(x.device).at(step * self.stride)(self._points(x, crowd))[..., 0]

    def covers(self, step: int, x: Tensor, crowd: States) -> bool:
        return self.network.to(x.device).at(step * self.stride).reaches(self._points(x, crowd))

    def every(self, stride: int) -> "ValueNetwork":
        return ValueNetwork(self.layout, self.network, self.stride * stride)

    def state_dict(self) -> State:
        return {"kind": "network", "weights": self.network.state_dict(), "stride": self.stride}

    def _points(self, x: Tensor, crowd: States) -> Tensor:
        layout = self.layout
        return plain_features(layout.state_space, x, crowd if layout.common_noise else None)


@dataclass(frozen=True)
class ValueSum(ValueFunction):
    """A weighted sum of value functions, such as an extrapolation."""

    parts: tuple[ValueFunction, ...]
    weights: tuple[float, ...]

    def at(self, step: int, x: Tensor, crowd: States) -> Tensor:
        values = torch.stack([part.at(step, x, crowd) for part in self.parts], -1)
        return values @ values.new_tensor(self.weights)

    def covers(self, step: int, x: Tensor, crowd: States) -> bool:
        return all(part.covers(step, x, crowd) for part in self.parts)

    def every(self, stride: int) -> "ValueSum":
        return ValueSum(tuple(part.every(stride) for part in self.parts), self.weights)

    def state_dict(self) -> State:
        parts = [part.state_dict() for part in self.parts]
        return {"kind": "sum", "parts": parts, "weights": self.weights}

    def unknown(self, step: int) -> str | None:
        return next(filter(None, (part.unknown(step) for part in self.parts)), None)


def value_function_from(state: State, layout: Layout) -> ValueFunction:
    """Rebuild a value function from its `state_dict`."""
    if state["kind"] == "tables":
        return ValueTables(layout, MeshTables.from_state_dict(state))
    if state["kind"] == "fits":
        return ValueFits(layout, tuple(f and parsed_fit(f) for f in state["fits"]), state["reason"])
    if state["kind"] == "network":
        return ValueNetwork(layout, Network.from_state_dict(state["weights"]), state["stride"])
    parts = tuple(value_function_from(part, layout) for part in state["parts"])
    return ValueSum(parts, state["weights"])


def saved_fit(fit: FittedValue) -> State:
    """Return a fitted value as plain data."""
    growth = fit.exponential and EXPONENTIAL.dump(fit.exponential)
    numbers = {"weights": fit.weights.clone(), "blur": fit.blur}
    return {"basis": BASIS.dump(fit.basis), "exponential": growth, **numbers}


def parsed_fit(state: State) -> FittedValue:
    """Invert `saved_fit`."""
    basis, growth = BASIS.parse(Basis, state["basis"]), state["exponential"]
    growth = growth and EXPONENTIAL.parse(Exponential, growth)
    return FittedValue(basis, state["weights"], state["blur"], exponential=growth)
