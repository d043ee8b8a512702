"""TensorBoard events that a resumed run neither doubles nor loses.

Events are written synchronously, and each checkpoint records how long the event files were. A
resumed run cuts them back to those lengths, so every reader sees each point once.
"""

import math
import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning as pl
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams
from tensorboard.summary.writer.record_writer import RecordWriter

from mfgtorch.evaluation.observer import Observer
from mfgtorch.evaluation.reference import as_array
from mfgtorch.policies import AutoPolicy
from mfgtorch.reporting.law_picture import law_png
from mfgtorch.reporting.result import Result
from mfgtorch.reporting.schedule_picture import SchedulePicture
from mfgtorch.storage import write_error

Picture = tuple[bytes, tuple[int, int]]  # a PNG and its size
_PATTERN = "events.out.tfevents.*"
_OPTIMIZER = ("optimizer.paths", "optimizer.step.rate")
_METRICS = (
    "exploitability",
    "gain_error",
    "variance_error",
    "value",
    "error_estimate",
    "trajectories",
)


def hyperparameters(config: dict[str, Any]) -> dict[str, str | float]:
    """The HParams columns. Every run has the same keys and types, apart from the
    numbers of its game and its optimizer."""

    def name(node: dict[str, Any]) -> str:
        return str(node["_target_"]).rpartition(".")[2]

    method = config["optimizer"]
    numbers = {key: config[key] for key in ("lambda_se", "lambda_ce", "seed", "particles")}
    numbers |= {f"model.{key}": value for key, value in config["model"].items()}
    if method:
        numbers |= {
            "optimizer.paths": method["paths"],
            "optimizer.step.rate": method["step"]["rate"],
        }
    return {
        **{key: name(config[key]) for key in ("model", "policy", "mean_field")},
        **{
            f"optimizer.{key}": name(method[key])
            if method
            else "grid"
            if config.get("solver") == "grid"
            else "auto"
            for key in ("estimator", "step")
        },
        "entropy": config["entropy"],
        "simulated_actions": config["actions"],
        "inner_steps": str(config["inner_steps"] or "auto"),
        **{key: float(value) for key, value in numbers.items() if isinstance(value, int | float)},
    }


class EventFile:
    """A new event file in `folder`, whose earlier ones are cut back to the given `lengths`."""

    def __init__(
        self, folder: Path, config: dict[str, Any], lengths: dict[str, int], step: int
    ) -> None:
        self.folder = folder
        with self._writing():
            for path in folder.glob(_PATTERN):
                if path.name in lengths:
                    os.truncate(path, min(lengths[path.name], path.stat().st_size))
                else:
                    path.unlink()
            earlier = len(list(folder.glob(_PATTERN)))
            path = folder / f"events.out.tfevents.{int(time.time())}.mfgtorch.{earlier:04}"
            self.writer = RecordWriter(path.open("wb"))
        self._write(0, file_version="brain.Event:2")
        # A TensorBoard that is already open drops its points from this step on.
        self._write(step, session_log=SessionLog(status=SessionLog.START))
        if not earlier:
            values = hyperparameters(config)
            columns = [hparams.HParam(key) for key in {**values, **dict.fromkeys(_OPTIMIZER)}]
            metrics = [hparams.Metric(f"outer/{name}") for name in _METRICS]
            self._write(0, summary=hparams.hparams_config_pb(columns, metrics))
            self._write(0, summary=hparams.hparams_pb(values, trial_id="/".join(folder.parts[-2:])))

    def add(self, step: int, scalars: dict[str, float], pictures: dict[str, Picture]) -> None:
        """Write one event."""
        summary = Summary(
            value=[Summary.Value(tag=tag, simple_value=v) for tag, v in scalars.items()]
        )
        for tag, (png, (width, height)) in pictures.items():
            image = Summary.Image(
                height=height, width=width, colorspace=3, encoded_image_string=png
            )
            summary.value.add(tag=tag, image=image)
        self._write(step, summary=summary)

    def close(self) -> None:
        with suppress(OSError):  # every event was flushed, or its failure was reported
            self.writer.close()

    def _write(self, step: int, **content: Any) -> None:
        with self._writing():
            self.writer.write(
                Event(wall_time=time.time(), step=step, **content).SerializeToString()
            )
            self.writer.flush()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_error(self.folder, error) from None


class TensorBoard(pl.Callback):
    """Writes the observer's scalars, and pictures of the policy after each outer iteration."""

    def __init__(self, folder: Path, observer: Observer, config: dict[str, Any]) -> None:
        self.folder, self.observer, self.learner = folder, observer, observer.learner
        self.config = config
        self.picture = SchedulePicture(observer.reference, self.learner.simulator.delta)
        self.lengths: dict[str, int] = {}
        self.events: EventFile | None = None

    def on_train_start(self, *_: Any) -> None:
        restart = self.learner.steps + 1 if self.learner.steps else 0
        self.events = EventFile(self.folder, self.config, self.lengths, restart)

    def on_train_batch_end(self, *_: Any) -> None:
        assert self.events is not None
        self.events.add(self.learner.steps, self.observer.scalars, {})

    def on_train_epoch_end(self, *_: Any) -> None:
        answer, policy, field = self.learner.assessment, self.learner.policy, self.learner.field
        assert answer is not None and self.events is not None
        variance = policy.summary(answer.vector, field, rough=True).variance[:, 0, 0]
        pictures = {"schedule": (self.picture.png(as_array(variance)), self.picture.size)}
        if isinstance(policy, AutoPolicy):
            pictures["policy"] = law_png(policy, field, self.learner.simulator.delta)
        self.events.add(self.learner.iterations, self.observer.scalars, pictures)

    def state_dict(self) -> dict[str, Any]:
        return {"lengths": {path.name: path.stat().st_size for path in self.folder.glob(_PATTERN)}}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.lengths = state_dict["lengths"]

    def close(self) -> None:
        if self.events is not None:
            self.events.close()


def write_curves(folder: Path, result: Result, delta: float) -> None:
    """All the events of a finished run of the grid solver."""
    final = {**asdict(result.metrics), "trajectories": result.trajectories}
    with closing(EventFile(folder, result.config, {}, 0)) as events:
        for step, row in enumerate(zip(*result.curves.values(), strict=True), 1):
            scalars, pictures = dict(zip(result.curves, row, strict=True)), {}
            if step == result.outer_iterations:
                scalars |= {f"outer/{name}": value for name, value in final.items()}
                pictures["policy"] = law_png(result.policy, result.mean_field, delta)
            known = {tag: v for tag, v in scalars.items() if v is not None and math.isfinite(v)}
            events.add(step, known, pictures)
