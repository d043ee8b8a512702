"""A callback that measures a run and changes nothing."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import lightning as pl
from torch import Tensor

from mfgtorch.equilibrium import Solver
from mfgtorch.evaluation.reference import Reference
from mfgtorch.policies import ConstantGainPolicy, Policy, policies_of
from mfgtorch.population import MeanField
from mfgtorch.storage.result import price_key

_MOST_TAGS = 101  # of one schedule; a longer one is thinned evenly


def _each_step(name: str, values: Tensor) -> dict[str, float]:
    stride, digits = math.ceil(len(values) / _MOST_TAGS), len(str(len(values) - 1))
    return {f"{name}/{s:0{digits}}": v for s, v in list(enumerate(values.tolist()))[::stride]}


def tag_of(population: str, tag: str) -> str:
    """Prefix `tag` with the name of its population, if there are several."""
    return f"{population}/{tag}" if population else tag


class Observer(pl.Callback):
    """Holds the latest scalars by their TensorBoard tags, and the curves of the whole run.

    Inner tags describe the current iterate, and outer tags the run's answer so far. Schedules
    of vector games show the first coordinate. There is one of `references` for each population.
    Unless the run is `watched`, it only keeps the curves.
    """

    def __init__(
        self, solver: Solver, references: Mapping[str, Reference], watched: bool, set_up: float
    ) -> None:
        self.solver, self.references, self.watched = solver, references, watched
        self._compares = any(type(known) is not Reference for known in references.values())
        self.scalars: dict[str, float] = {}
        self.curves: dict[str, list[Any]] = {}
        # The solver's own time until the end of each outer iteration, after its `set_up`.
        self.seconds: list[float] = []
        self._spent = set_up
        self._since = 0.0
        self._every = 0
        self._measure: Callable[[], dict[str, float]] = dict

    def measure_every(self, every: int, measure: Callable[[], dict[str, float]]) -> None:
        """Record the exploitabilities that `measure` gives, unless a reference has them."""
        self._every = every
        self._measure = measure

    def on_train_epoch_start(self, *_: Any) -> None:
        self._since = time.perf_counter()

    def on_train_batch_end(self, *_: Any) -> None:
        self._spent += time.perf_counter() - self._since
        self.scalars = {}
        for name, policy, vector, field in self.iterates(answer=False):
            error = None
            if self._compares:
                error = self.references[name].relative_error(policy, vector, field.mean)
            self._record(tag_of(name, "inner"), {"relative_error": error}, self.solver.steps)
            if not (self.watched and self.solver.is_worth_drawing):
                continue
            variance, gain, _offset = policy.summary(vector, field, rough=True)
            self.scalars |= _each_step(tag_of(name, "variance"), variance[:, 0, 0])
            if isinstance(policy, ConstantGainPolicy) and gain is not None:
                self.scalars["gain"] = float(gain[0, 0, 0, 0])
            elif gain is not None:
                self.scalars |= _each_step(tag_of(name, "gain"), gain[:, 0, 0, 0])
        self._since = time.perf_counter()

    def on_train_epoch_end(self, *_: Any) -> None:
        self._spent += time.perf_counter() - self._since
        self.seconds.append(self._spent)
        solver, self.scalars = self.solver, {}
        figures: dict[str, dict[str, float | None]] = {}
        for name, policy, vector, field in self.iterates(answer=True):
            figures[name] = dict(vars(self.references[name].metrics(policy, vector, field)))
            flow, tag = field.mean[:, 0], tag_of(name, "mean_flow")
            if self.watched:
                self.scalars |= _each_step(tag, flow)
                if (left := float(field.alive[-1])) < 1:
                    self.scalars[tag_of(name, "outer/alive")] = left
            self.curves.setdefault(tag, []).append(flow.tolist())

        shared = {
            "error_estimate": solver.error_estimate,
            "trajectories": solver.usage.trajectories,
        }
        is_due = self._every and not solver.iterations % self._every
        if is_due and any(each["exploitability"] is None for each in figures.values()):
            measured = self._measure()
            for name, gain in measured.items():
                figures[name]["exploitability"] = gain
            if "" not in figures:
                shared["exploitability"] = max(measured.values(), default=None)
        if solver.is_annealed or "outer/temperature_factor" in self.curves:
            shared["temperature_factor"] = solver.temperature_factor
        if (prices := solver.field.price) is not None:  # their means over the steps
            names = solver.policy.layout.names.prices
            shared |= {price_key(i, names): p for i, p in enumerate(prices.mean(0).tolist())}

        for name, values in figures.items():
            if values["value"] is None:
                values["value"] = solver.value(name)
            self._record(tag_of(name, "outer"), values, solver.iterations)
        self._record("outer", shared | solver.readings(), solver.iterations)

    def iterates(self, answer: bool) -> Iterator[tuple[str, Policy, Tensor, MeanField]]:
        """Yield each population's policy, its parameters or the `answer`'s, and its flow."""
        solver = self.solver
        averaged = solver.assessment.vector if answer and solver.assessment else None
        is_read = self._compares or (self.watched and solver.is_worth_drawing)
        whole = solver.iterate() if is_read else solver.policy
        for name, policy in policies_of(whole).items():
            vector = policy.vector() if averaged is None else averaged
            yield name, policy, vector, solver.field.of(name)

    def _record(self, group: str, values: Mapping[str, float | None], count: int) -> None:
        """Make the `values` the last of so many points. Any that a curve lacks are NaN."""
        tagged = {f"{group}/{name}": value for name, value in values.items()}
        for tag, value in tagged.items():
            curve = self.curves.setdefault(tag, [])
            curve += [math.nan] * (count - 1 - len(curve))
            curve.append(math.nan if value is None else float(value))
        self.scalars |= {tag: v for tag, v in tagged.items() if v is not None and math.isfinite(v)}

    def state_dict(self) -> dict[str, Any]:
        return {"curves": self.curves, "seconds": self.seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curves = state_dict["curves"]
        self.seconds = state_dict["seconds"]
        self._spent = self.seconds[-1]
