"""TensorBoard events that a resumed run neither doubles nor loses.

Events are written synchronously, and each checkpoint records how long the event files were. A
resumed run cuts them back to those lengths, so every reader sees each point once.
"""

import itertools
import math
import os
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning as pl
import numpy as np
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hparams
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from mfgtorch.arrays import as_array
from mfgtorch.evaluation.observer import Observer, tag_of
from mfgtorch.policies import StepwisePolicy
from mfgtorch.reporting.columns import VERDICT, columns, final_scalars, hyperparameters
from mfgtorch.reporting.law_picture import law_png
from mfgtorch.reporting.result import Result, results_of
from mfgtorch.reporting.schedule_picture import SchedulePicture
from mfgtorch.reporting.terminal import verdict
from mfgtorch.storage import RunFolder, write_error
from mfgtorch.storage.ownership import event_files, event_name
from mfgtorch.storage.result import price_key

Picture = tuple[bytes, tuple[int, int]]  # a PNG and its size
_SCHEDULES = "2_schedules"  # TensorBoard sorts its sections by name
_METRICS = (
    "exploitability",
    "gain_error",
    "variance_error",
    "value",
    "error_estimate",
    "trajectories",
)
_CURVES = ("error_estimate", "exploitability", "action_error", "residual")


def _table(config: dict[str, Any]) -> Summary:
    """Declare the columns of the HParams tab. It shows first those marked as differing."""
    tags = [*VERDICT.values(), *(f"outer/{name}" for name in _METRICS)]
    summary = hparams.hparams_config_pb([], list(map(hparams.Metric, tags)))
    plugin = summary.value[0].metadata.plugin_data
    data = HParamsPluginData.FromString(plugin.content)
    for name, telling in columns(config).items():
        data.experiment.hparam_infos.add(name=name, differs=telling)
    plugin.content = data.SerializeToString()
    return summary


def _lengths(folder: Path) -> dict[str, int]:
    return {path.name: path.stat().st_size for path in event_files(folder)}


def _row_name(run: RunFolder, config: dict[str, Any]) -> str:
    """Name the run in the HParams tab, where runs of one name share a row.

    The tab shows only how a name begins.
    """
    path, events = run.path, run.events(config)
    if events == path:
        return "/".join(path.parts[-2:])
    return f"{path.name}/{events.name} in {path.parent.name}"


class EventFile:
    """A new event file of the `run` in `folder`, whose earlier ones are cut back to `lengths`.

    A TensorBoard that is already open drops its points from the step `restart` on.
    """

    def __init__(
        self,
        run: RunFolder,
        folder: Path,
        config: dict[str, Any],
        lengths: dict[str, int],
        restart: int | None,
    ) -> None:
        self.folder = folder
        with self._writing():
            folder.mkdir(exist_ok=True)
            for path in event_files(folder):
                if path.name in lengths:
                    os.truncate(path, min(lengths[path.name], path.stat().st_size))
                else:
                    path.unlink()
            earlier = len(event_files(folder))
            paths = (folder / event_name(time.time(), n) for n in itertools.count(earlier))
            path = next(path for path in paths if not os.path.lexists(path))
            self.writer = RecordWriter(path.open("xb"))
        self._write(0, file_version="brain.Event:2")
        if restart is not None:
            self._write(restart, session_log=SessionLog(status=SessionLog.START))
        if not earlier:
            self._write(0, summary=_table(config))
            name = _row_name(run, config)
            self._write(0, summary=hparams.hparams_pb(hyperparameters(config), trial_id=name))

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

    def conclude(self, result: Result) -> None:
        """Write the verdict, and the answer's schedules with the game's steps on their axis."""
        metrics = {f"outer/{name}": value for name, value in asdict(result.metrics).items()}
        known = {tag: value for tag, value in metrics.items() if value not in (None, math.inf)}
        late = {t: v for t, v in known.items() if np.isnan(result.curves.get(t, [])).all()}
        self.add(result.outer_iterations, _with_curves(late) | final_scalars(result), {})
        self._write(result.outer_iterations, summary=text_pb("verdict", verdict(result)))
        for name, part in results_of(result).items():
            self._schedules(f"{_SCHEDULES}/{name}".rstrip("/"), part)

    def _schedules(self, section: str, result: Result) -> None:
        table, steps = result.learned, len(result.variance)
        rows = {"variance": table.variance, "gain": table.gain, "offset": table.offset}
        curves = {
            f"{section}/{name}": np.reshape(v, (steps, -1))[:, 0] if np.ndim(v) else [v] * steps
            for name, v in rows.items()
            if v is not None
        }
        if (alive := as_array(result.mean_field.alive))[-1] < 1:
            curves[f"{section}/alive"] = alive
        for market, path in enumerate(result.prices.value.T if result.prices else ()):
            curves[f"{section}/{price_key(market, result.policy.layout.names.prices)}"] = path
        for step in range(steps):
            self.add(step, {tag: float(curve[step]) for tag, curve in curves.items()}, {})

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

    def __init__(
        self, run: RunFolder, folder: Path, observer: Observer, config: dict[str, Any]
    ) -> None:
        self.run = run
        self.folder = folder
        self.observer = observer
        self.solver = observer.solver
        self.config = config
        delta, references = self.solver.simulator.delta, observer.references.items()
        self.pictures = {name: SchedulePicture(known, delta) for name, known in references}
        self.lengths: dict[str, int] = {}
        self.events: EventFile | None = None

    def on_train_start(self, *_: Any) -> None:
        restart = self.solver.steps + 1 if self.solver.steps else 0
        self.events = EventFile(self.run, self.folder, self.config, self.lengths, restart)

    def on_train_batch_end(self, *_: Any) -> None:
        assert self.events is not None
        self.events.add(self.solver.steps, self.observer.scalars, {})

    def on_train_epoch_end(self, *_: Any) -> None:
        pictures = dict[str, Picture]()
        assert self.events is not None
        drawn = self.observer.iterates(answer=True) if self.solver.is_worth_drawing else ()
        for name, policy, vector, field in drawn:
            picture = self.pictures[name]
            if not policy.layout.stationary:
                variance = policy.summary(vector, field, rough=True).variance
                png = picture.png(as_array(variance[:, 0, 0]))
                pictures[tag_of(name, "schedule")] = png, picture.size
            if isinstance(policy, StepwisePolicy):
                pictures[tag_of(name, "policy")] = law_png(
                    policy, field, picture.delta, self.solver.entropy.exploring
                )
        self.events.add(self.solver.iterations, _with_curves(self.observer.scalars), pictures)

    def state_dict(self) -> dict[str, Any]:
        return {"lengths": _lengths(self.folder)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.lengths = state_dict["lengths"]

    def close(self) -> None:
        if self.events is not None:
            self.events.close()


def write_verdict(run: RunFolder, result: Result, state: dict[str, Any]) -> None:
    """Write a run's last events. `state` is that of `TensorBoard` in its checkpoint."""
    folder = run.events(result.config)
    with closing(EventFile(run, folder, result.config, state["lengths"], None)) as events:
        events.conclude(result)


def _with_curves(scalars: dict[str, float]) -> dict[str, float]:
    """Repeat the main errors in a section that comes before the steps' many cards."""
    known = [name for name in _CURVES if f"outer/{name}" in scalars]
    return scalars | {f"3_errors/{name}": scalars[f"outer/{name}"] for name in known}
