"""A callback that measures a run and changes nothing."""

import math
from dataclasses import asdict
from typing import Any

import lightning as pl
from torch import Tensor

from mfgtorch.evaluation.reference import Reference
from mfgtorch.policies import ConstantGainPolicy
from mfgtorch.training.learner import Learner

_MOST_TAGS = 101  # of one schedule; a longer one is thinned evenly


def _each_step(name: str, values: Tensor) -> dict[str, float]:
    stride, digits = math.ceil(len(values) / _MOST_TAGS), len(str(len(values) - 1))
    return {f"{name}/{s:0{digits}}": v for s, v in list(enumerate(values.tolist()))[::stride]}


class Observer(pl.Callback):
    """Holds the latest scalars by their TensorBoard tags, and the curves of the whole run.

    Inner tags describe the current iterate, and outer tags the run's answer so far. Schedules
    of vector games show the first coordinate.
    """

    def __init__(self, learner: Learner, reference: Reference) -> None:
        self.learner, self.reference = learner, reference
        self.scalars: dict[str, float] = {}
        self.curves: dict[str, list[Any]] = {}

    def on_train_batch_end(self, *_: Any) -> None:
        policy, field = self.learner.policy, self.learner.field
        vector = policy.vector()
        variance, gain, _offset = policy.summary(vector, field, rough=True)
        self._record(
            "inner", {"relative_error": self.reference.relative_error(policy, vector, field.mean)}
        )
        self.scalars |= _each_step("variance", variance[:, 0, 0])
        if gain is not None:
            gains = gain[:, 0, 0, 0]
            constant = isinstance(policy, ConstantGainPolicy)
            self.scalars |= {"gain": float(gains[0])} if constant else _each_step("gain", gains)

    def on_train_epoch_end(self, *_: Any) -> None:
        learner, answer = self.learner, self.learner.assessment
        assert answer is not None
        found = asdict(self.reference.metrics(learner.policy, answer.vector, learner.field))
        if found["value"] is None:
            found["value"] = learner.value()
        found |= {"error_estimate": answer.error, "trajectories": learner.simulator.trajectories}
        self._record("outer", found | learner.readings())
        flow = learner.field.mean[:, 0]
        self.scalars |= _each_step("mean_flow", flow)
        self.curves.setdefault("mean_flow", []).append(flow.tolist())

    def _record(self, group: str, values: dict[str, float | None]) -> None:
        tagged = {f"{group}/{name}": value for name, value in values.items()}
        for tag, value in tagged.items():
            self.curves.setdefault(tag, []).append(math.nan if value is None else float(value))
        self.scalars = {tag: v for tag, v in tagged.items() if v is not None and math.isfinite(v)}

    def state_dict(self) -> dict[str, Any]:
        return {"curves": self.curves}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curves = state_dict["curves"]
