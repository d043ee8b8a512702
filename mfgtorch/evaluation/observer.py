"""A callback that measures a run and changes nothing."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import lightning as pl
from torch import Tensor

from mfgtorch.equilibrium import Solver
from mfgtorch.evaluation.reference import Reference
from mfgtorch.policies import ConstantGainPolicy, Policy, policies_of
from mfgtorch.population import MeanField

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

    def __init__(self, solver: Solver, references: Mapping[str, Reference], watched: bool) -> None:
        self.solver, self.references, self.watched = solver, references, watched
        self._compares = any(type(known) is not Reference for known in references.values())
        self.scalars: dict[str, float] = {}
        self.curves: dict[str, list[Any]] = {}

    def on_train_batch_end(self, *_: Any) -> None:
        self.scalars = {}
        for name, policy, vector, field in self.iterates(answer=False):
            error = self.references[name].relative_error(policy, vector, field.mean)
            self._record(tag_of(name, "inner"), {"relative_error": error})
            if not self.watched:
                continue
            variance, gain, _offset = policy.summary(vector, field, rough=True)
            self.scalars |= _each_step(tag_of(name, "variance"), variance[:, 0, 0])
            if isinstance(policy, ConstantGainPolicy) and gain is not None:
                self.scalars["gain"] = float(gain[0, 0, 0, 0])
            elif gain is not None:
                self.scalars |= _each_step(tag_of(name, "gain"), gain[:, 0, 0, 0])

    def on_train_epoch_end(self, *_: Any) -> None:
        solver, self.scalars = self.solver, {}
        figures = {name: {"value": solver.value(name)} for name in self.references}
        for name, policy, vector, field in self.iterates(answer=True):
            known = asdict(self.references[name].metrics(policy, vector, field))
            figures[name] = known | (figures[name] if known["value"] is None else {})
            flow, tag = field.mean[:, 0], tag_of(name, "mean_flow")
            self.scalars |= _each_step(tag, flow)
            self.curves.setdefault(tag, []).append(flow.tolist())
        for name, values in figures.items():
            if (left := float(solver.field.flows[name].alive[-1])) < 1:
                self.scalars[tag_of(name, "outer/alive")] = left
            self._record(tag_of(name, "outer"), values)
        effort = {
            "error_estimate": solver.error_estimate,
            "trajectories": solver.usage.trajectories,
        }
        self._record("outer", effort | solver.readings())
        if (prices := solver.field.price) is not None:  # their means over the steps
            self._record("outer", {f"price{i}": p for i, p in enumerate(prices.mean(0).tolist())})

    def iterates(self, answer: bool) -> Iterator[tuple[str, Policy, Tensor, MeanField]]:
        """Yield each population's policy, its parameters or the `answer`'s, and its flow."""
        solver = self.solver
        averaged = solver.assessment.vector if answer and solver.assessment else None
        whole = solver.iterate() if self.watched or self._compares else solver.policy
        for name, policy in policies_of(whole).items():
            vector = policy.vector() if averaged is None else averaged
            yield name, policy, vector, solver.field.of(name)

    def _record(self, group: str, values: Mapping[str, float | None]) -> None:
        tagged = {f"{group}/{name}": value for name, value in values.items()}
        for tag, value in tagged.items():
            self.curves.setdefault(tag, []).append(math.nan if value is None else float(value))
        self.scalars |= {tag: v for tag, v in tagged.items() if v is not None and math.isfinite(v)}

    def state_dict(self) -> dict[str, Any]:
        return {"curves": self.curves}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curves = state_dict["curves"]
