"""Trains a run's first solver, and a second one if the first gives way.

The second begins afresh, and keeps its checkpoint and its events apart. Until it has done better,
the run's own files are the first one's. A resumed run therefore takes up the first solver, sees it
give way again, and only then takes up the second.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from mfgtorch.entropy import is_tsallis
from mfgtorch.equilibrium import OUT_OF_TIME, Solver
from mfgtorch.errors import (
    DivergenceError,
    EveryoneLeftError,
    GameError,
    NoEquilibriumError,
    NotFiniteError,
    RaisedError,
    RunawayError,
    RunError,
    SettingError,
    warn_caller,
)
from mfgtorch.reporting.result import Result
from mfgtorch.runs import outcome
from mfgtorch.runs.callbacks import UserCallbacks
from mfgtorch.runs.changeover import (
    Config,
    Stalled,
    changed_back,
    changed_over,
    check_stall,
    halt_at,
    has_stalled_for_good,
    without_grid,
)
from mfgtorch.runs.identity import check_same_simulator, is_simulated
from mfgtorch.runs.interrupts import Guard, Interrupted
from mfgtorch.runs.job import Job
from mfgtorch.runs.time_step import check_refinable
from mfgtorch.runs.training import Training
from mfgtorch.simulation import models_of, unbounded_payoff
from mfgtorch.solvers.grid.solver import GridSolver
from mfgtorch.storage import RunFolder, SavedResult, write_json
from mfgtorch.storage.checkpoint import read_checkpoint


class Ending(NamedTuple):
    """The training whose checkpoint is the run's, and its answer at the game's own steps."""

    training: Training
    result: Result


@dataclass(frozen=True)
class SolverSequence:
    """The one or two solvers that a call trains in turn, in a locked `folder` or in none."""

    folder: RunFolder | None
    attached: UserCallbacks
    guard: Guard

    def solve(self, job: Job, config: Config, source: Path | None) -> Ending:
        """Train from the checkpoint `source`, and change over if that is left open and needed.

        A grid calls the game much further from the crowd than a learner does, so it gives way if
        the game raises an exception.
        """
        first = None
        try:
            first = self._opened(job, config, source)
            with recorded(first):
                self._train_watchfully(first)
                return Ending(first, outcome.finished(first))
        except Stalled as stall:
            assert first is not None
            if stall.diverged:
                return self._replace(first, *changed_over(job, config, stall.reason))
            return self._compete(first, stall.reason)
        except RaisedError as error:
            on_grid = job.solver_setting == "auto" and job.solver is GridSolver
            earlier = self.folder.finished_result() if self.folder else None
            if not on_grid or is_tsallis(job.entropy) or (earlier and not earlier.timed_out):
                raise
            fault = str(error)
        solved = self._replace(first, *without_grid(job, config))
        warn_caller(f"a slower solver has taken the grid's place, since {fault}")
        return solved

    def _opened(self, job: Job, config: Config, source: Path | None) -> Training:
        """Set a solver up, and only then write to the folder."""
        saved = read_checkpoint(source, job.settings.device) if source else None
        training = Training(job, config, self.folder, saved, self.attached)
        if job.continuous or job.evaluate.time_step:
            check_refinable(job, models_of(training.solver.simulators))
        if self.folder and is_simulated(job) and (earlier := self.folder.finished_result()):
            check_same_simulator(job, training.solver, saved, earlier)
            # That check misses a small change, so a finished answer is never only overwritten.
            replaced = training.trains or not earlier.asks_the_same_as(training.config)
            if replaced and not earlier.timed_out:
                self.folder.keep_copy()
        training.open_folder(source)
        return training

    def _train_watchfully(self, training: Training) -> None:
        """Train, and raise `Stalled` if the solver is to give way."""
        job, config, solver = training.job, training.config, training.solver
        if halt := has_stalled_for_good(job, config, solver):
            solver.halt = halt
            training.trains = False
            return
        watch = partial(check_stall, job, config, solver)
        try:
            if training.trains:
                training.train(self.guard, watch)
        except DivergenceError as cause:
            watch(cause)
            raise
        watch()

    def _second(self, job: Job, config: Config) -> Training:
        """Set up the second solver, from its own checkpoint if it has begun."""
        folder = self.folder
        if folder is None or folder.saved_checkpoint() is None:  # the first has left nothing
            return self._opened(job, config, None)
        path, saved = folder.second_checkpoint, None
        if path.exists():
            saved = read_checkpoint(path, job.settings.device).reconfigured(config)
        return Training(job, config, folder, saved, self.attached, path)

    def _finish(self, second: Training) -> Result:
        if second.trains:
            second.train(self.guard)
        return outcome.finished(second)

    def _promote(self, second: Training, result: Result) -> Ending:
        """Make the second solver's files the run's own."""
        if self.folder and second.checkpoint != self.folder.checkpoint:
            self.folder.promote_second(second.config, keep_first=not result.converged)
            second.checkpoint = self.folder.checkpoint
        return Ending(second, result)

    def _replace(self, failed: Training | None, job: Job, config: Config) -> Ending:
        """Let the second solver try where the first has `failed`, so that any answer is better."""
        second = self._second(job, config)
        apart = self.folder and second.checkpoint != self.folder.checkpoint
        with recorded(second, failed if apart else None):
            return self._promote(second, self._finish(second))

    def _compete(self, first: Training, stall: str) -> Ending:
        """Let the second solver try where the first has an answer, and keep the better one."""
        with recorded(first):
            if first.job.runs_out_of_time():
                first.solver.halt = OUT_OF_TIME
                return Ending(first, outcome.finished(first))
            first.solver.halt = halt_at(stall)
            try:
                second = self._second(*changed_over(first.job, first.config, stall))
                result = self._finish(second)
            except (DivergenceError, GameError, SettingError) as error:
                self._give_up(first, stall, f"the second failed: {error}")
                return Ending(first, outcome.finished(first))
            if result.converged:
                return self._promote(second, result)
            # A second solver that has been cut short may yet do better, when the run is resumed.
            cut_short = second.solver.stop_reason() is None
            if cut_short:
                first.solver.halt = second.solver.halt
            try:
                rival = outcome.finished(first)
            except (DivergenceError, GameError):
                return self._promote(second, result)
            if _standing(result) < _standing(rival):
                return self._promote(second, result)
            if not cut_short:
                self._give_up(first, stall, "the second ended no better")
            return Ending(first, rival)

    def _give_up(self, first: Training, stall: str, why: str) -> None:
        """Note that the second solver has been tried in vain, and remove its files."""
        first.reconfigure(changed_back(first.config, stall, why))
        if self.folder:
            self.folder.discard_second()


def _standing(result: Result) -> tuple[bool, float, float]:
    """Rank an answer, the best first: by its verdict, its error, and its exploitability."""
    error = math.inf if result.error_estimate is None else result.error_estimate
    gain = SavedResult(result.to_json()).figures.get("exploitability", math.inf)
    return not result.converged, error, gain


@contextmanager
def recorded(training: Training, kept: Training | None = None) -> Iterator[None]:
    """Write the answer so far, if the block is interrupted or diverges.

    It is that of `kept`, if the run's checkpoint is still that one's.
    """
    folder, shown = training.folder, kept or training
    try:
        yield
    except Interrupted:
        if folder and (shown.trains or not folder.result.exists()):
            with suppress(RunError):
                write_json(folder.result, outcome.unfinished(shown, "interrupted").to_json())
        raise
    except DivergenceError as cause:
        error = _explained(cause, training.solver)
        error.result = outcome.unfinished(shown, "diverged")
        if folder:
            write_json(folder.result, error.result.to_json())
        raise error from None


def _explained(cause: DivergenceError, solver: Solver) -> DivergenceError:
    """Add the remedy. Say that a game has no best response only if some actions show it."""
    if isinstance(cause, NotFiniteError | EveryoneLeftError | NoEquilibriumError):
        return cause
    suspects = models_of(solver.simulators) if isinstance(cause, RunawayError) else {}
    for name, model in suspects.items():
        if shown := unbounded_payoff(model, solver.entropy, solver.field.of(name).crowds):
            return DivergenceError(
                f"the game has no best response, since the payoff{name and f' of {name}'} is "
                f"unbounded: {shown}. Give every action coordinate a running cost that grows "
                "faster than what it earns, and under entropy=ee lower lambda_ce"
            )
    where = f"the run diverged at inner step {solver.steps}"
    return DivergenceError(f"{where}: {cause}. {solver.advice}")
