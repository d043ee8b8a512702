"""Parameters that fit an equilibrium to targets, by the Gauss-Newton method in a trust region."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import least_squares, lsq_linear
from torch import Tensor

from mfgtorch.analysis.answer import Differentiable, answer_at, plain_answer, tables_of
from mfgtorch.analysis.guess import Guess
from mfgtorch.analysis.restoring import mdp_of, nudged_mdp, restored
from mfgtorch.analysis.smoothness import REACH, Probe
from mfgtorch.api import solve
from mfgtorch.arrays import Array, Mask, as_array
from mfgtorch.entropy import Regulariser
from mfgtorch.equilibrium import Settings
from mfgtorch.errors import (
    ConvergenceWarning,
    MfgError,
    NotDifferentiableError,
    SettingError,
    StabilityWarning,
    warn_caller,
)
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.games import Problem
from mfgtorch.reporting.display import UNSTABLE, limitation
from mfgtorch.reporting.progress import progress_bar
from mfgtorch.reporting.result import Result
from mfgtorch.solvers.grid.linear.beliefs import Key
from mfgtorch.solvers.grid.linear.best_response import NUDGE, BestResponseMap
from mfgtorch.solvers.grid.tuning import TUNING
from mfgtorch.spelling import in_python
from mfgtorch.torch_state import plain_torch

_MOST_SOLVES = 60
_SETTLED = 0.1  # a step of the parameters that is not worth taking, in the solver's tolerances
_NO_EFFECT = 1e-4  # of a parameter's whole size on the residuals, beside the largest of any
_COLLINEAR = 2e-3  # a singular value, below which the derivatives' own errors could have made it
_INVOLVED = 0.1  # a parameter's part in a direction that the targets do not see

Residuals = Callable[[Differentiable], Tensor]


@dataclass(frozen=True)
class Calibration:
    """The `parameters` that fit best, with their `result` and the `residuals` that are left.

    `jacobian` holds the residuals' derivatives, with a column for each number of the guess.
    """

    parameters: dict[str, Any]
    result: Result = field(repr=False)
    residuals: Array
    jacobian: Array = field(repr=False)
    converged: bool
    unidentified: tuple[str, ...]
    solves: int


@plain_torch()
def calibrate(
    make_game: Callable[..., Problem],
    guess: Mapping[str, Any],
    residuals: Residuals,
    entropy: Regulariser | None = None,
    *,
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    settings: Settings | None = None,
    goal: str = "nash",
) -> Calibration:
    """Find the parameters whose equilibrium on the grid has the least sum of squared `residuals`.

    Each trial begins from the last equilibrium, and one that has none shortens the step. A warning
    names any parameters that the residuals do not identify.

    Args:
        make_game: Builds the game from keywords like those of `guess`, which are tensors.
        guess: A number, or a list or an array of them, for each parameter.
        residuals: Maps an answer, like that of `differentiate`, to a tensor.
        entropy: As for `solve`, like `settings` and `goal`.
        bounds: (low, high) for some of the parameters. None is no bound.

    >>> import mfgtorch as mfg
    >>> fit = mfg.calibrate(
    ...     lambda limit: mfg.Huggett(limit=limit),
    ...     {"limit": -0.15},
    ...     lambda answer: answer.mean_field[0].price - 0.02,
    ...     settings=mfg.Settings(progress=False),
    ... )
    >>> round(fit.parameters["limit"], 2)
    -0.08
    """
    for key, function in (("make_game", make_game), ("residuals", residuals)):
        if not callable(function):
            raise SettingError(key, f"<{type(function).__name__}>", "give a function")
    settings = settings or Settings()
    numbers = Guess(guess, bounds or {})
    with progress_bar("calibrating", settings.progress) as show:
        fit = _Fit(make_game, numbers, residuals, entropy, settings, goal, show)
        converged = fit.run()
        jacobian = fit.jacobian(fit.best.x)

    best = fit.best
    unidentified = _identified(jacobian * numbers.sizes(best.x), best.residuals)[1]
    names = tuple(name for name, lost in zip(numbers.names, unidentified, strict=True) if lost)
    if not converged:
        warn_caller(f"the calibration has not converged, {fit.trouble()}", ConvergenceWarning)
    if names:
        warn_caller(
            f"the residuals do not identify {', '.join(names)}: nearby values fit as well; add a "
            "target that they move, or fix one of them"
        )
    if best.result.stable is False:
        warn_caller(f"the fitted equilibrium is not stable: {UNSTABLE}", StabilityWarning)
    return Calibration(
        numbers.plain(best.x), best.result, best.residuals, jacobian, converged, names, fit.solves
    )


class _Trial(NamedTuple):
    x: Array
    game: Problem
    result: Result
    residuals: Array


class _Settled(Exception):
    """The next step would be lost in the equilibrium's own error."""


class _Fit:
    """The search for the numbers x of a `guess`. It remembers the `best` trial."""

    def __init__(
        self,
        make_game: Callable[..., Problem],
        guess: Guess,
        residuals: Residuals,
        entropy: Regulariser | None,
        settings: Settings,
        goal: str,
        show: Callable[[str, int, int | None], None],
    ) -> None:
        self.make_game = make_game
        self.guess = guess
        self.residuals = residuals
        self.entropy = entropy
        self.settings = replace(settings, progress=False)
        self.goal = goal
        self.show = show
        self.solves = 0
        self.failure = ""  # why the last trial that had no equilibrium had none
        self.least_step = _SETTLED * (settings.tolerance or TUNING.tolerance[0])
        self._jacobians: dict[bytes, Array] = {}
        self._jumping: list[bool] | None = None
        self.best = self._trial(guess.first, None)

    def run(self) -> bool:
        """Search, and tell whether no step of the parameters is left that would gain."""
        guess = self.guess
        sizes = guess.sizes(guess.first)
        with suppress(_Settled):
            least_squares(
                lambda scaled: self._residuals_at(scaled * sizes),
                guess.first / sizes,
                lambda scaled: self._useful_jacobian() * sizes,
                (guess.low / sizes, guess.high / sizes),
                method="dogbox",
                ftol=None,
                xtol=self.least_step / 10,
                gtol=None,
                max_nfev=_MOST_SOLVES,
            )
        # Each equilibrium has its own meshes, whose errors can hide a short step's gain.
        step, gain = self._next_step()
        is_settled = step <= self.least_step / _SETTLED or gain <= self.least_step
        return is_settled and not self._is_on_plateau()

    def _is_on_plateau(self) -> bool:
        x, _, _, residuals = self.best
        cleared = _identified(self.jacobian(x) * self.guess.sizes(x), residuals)[0]
        return bool(residuals.any() and not cleared.any())

    def trouble(self) -> str:
        """Say what has kept the search from converging."""
        failed = f"; the last trial without an equilibrium had {self.failure}" * bool(self.failure)
        where = self.guess.text(self.best.x)
        if self._is_on_plateau():
            return f"since no parameter moves the residuals at {where}; try another guess"
        remedy = "try another guess"
        if len(self.best.residuals) == 1 and self.best.residuals[0] > 0:
            remedy += ", and if the residual is a sum of squares, return its terms unsquared"
        return f"and has stopped at {where} after {self.solves} solves{failed}; {remedy}"

    def jacobian(self, x: Array) -> Array:
        """Return the residuals' derivatives [R, numbers] at the best trial, which is `x`."""
        if x.tobytes() not in self._jacobians:
            with torch.no_grad(), np.errstate(all="ignore"):
                response = restored(mdp_of(self.best.game, self.best.result), self.best.result)
                if self._jumping is None:
                    probe = Probe(response.faced)
                    self._jumping = [self._jumps(probe, response, i) for i in range(len(x))]
                calm = self._read(answer_at(response, self.best.result, self._tables(response)))
            columns = [
                self._secant(index) if jumps else self._slope(response, calm, index)
                for index, jumps in enumerate(self._jumping)
            ]
            self._jacobians = {x.tobytes(): np.stack(columns, 1)}
        return self._jacobians[x.tobytes()]

    def _useful_jacobian(self) -> Array:
        if self._next_step()[0] <= self.least_step:
            raise _Settled
        sizes = self.guess.sizes(self.best.x)
        return _identified(self.jacobian(self.best.x) * sizes, self.best.residuals)[0] / sizes

    def _next_step(self) -> tuple[float, float]:
        """Return the relative size of the next step, and the share of the cost that it saves."""
        x, _, _, residuals = self.best
        sizes = self.guess.sizes(x)
        matrix = _identified(self.jacobian(x) * sizes, residuals)[0]
        room = (self.guess.low - x) / sizes, (self.guess.high - x) / sizes
        scale = np.abs(matrix).max() or 1.0
        best = lsq_linear(matrix / scale, -residuals / scale, room, "bvls")
        left = matrix @ best.x + residuals
        return float(np.abs(best.x).max()), float(
            1 - left @ left / (residuals @ residuals + 1e-300)
        )

    def _residuals_at(self, x: Array) -> Array:
        if np.allclose(x, self.best.x, 1e-14, 0):
            return self.best.residuals
        try:
            trial = self._trial(x, self.best.result)
        except MfgError as error:
            self.failure = f"{self.guess.text(x)}: {error}"
            return np.full(len(self.best.residuals), np.inf)
        if trial.residuals @ trial.residuals < self.best.residuals @ self.best.residuals:
            self.best = trial
        return trial.residuals

    def _trial(self, x: Array, start: Result | None) -> _Trial:
        game = self._game(x)
        self.solves += 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.simplefilter("ignore", StabilityWarning)
            result = solve(
                game,
                self.entropy,
                settings=self.settings,
                evaluate=Evaluation(anarchy=False),
                start=start,
                goal=self.goal,
                solver="grid",
            )
        if not result.converged:
            remedy = f"the run has not converged there, {in_python(limitation(result))}"
            raise SettingError("guess", f"<{self.guess.text(x)}>", remedy)
        residuals = self._read(plain_answer(result))
        if not np.isfinite(residuals).all():
            raise SettingError("guess", f"<{self.guess.text(x)}>", "the residuals are not finite")
        text = f"{self.guess.text(x)}, residual {np.linalg.norm(residuals):.3g}"
        self.show(text, self.solves, None)
        return _Trial(x, game, result, residuals)

    def _game(self, x: Array) -> Problem:
        return self.make_game(**self.guess.tensors(x))

    def _read(self, answer: Differentiable) -> Array:
        values = self.residuals(answer)
        if isinstance(values, list | tuple) and all(isinstance(each, Tensor) for each in values):
            values = torch.cat([each.flatten() for each in values])
        if not isinstance(values, Tensor) or not values.numel():
            raise SettingError("residuals", f"<{type(values).__name__}>", "it must return a tensor")
        return as_array(values.double()).ravel()

    def _tables(self, response: BestResponseMap) -> dict[Key, Tensor]:
        return tables_of(response.belief, self.best.result)

    def _shifted(self, index: int, share: float) -> tuple[Array, float]:
        """Move one number by a `share` of its size, away from an upper bound."""
        x = self.best.x.copy()
        step = share * float(self.guess.sizes(x)[index])
        step *= 1 if x[index] + step <= self.guess.high[index] else -1
        x[index] += step
        return x, step

    @torch.no_grad()
    @np.errstate(all="ignore")
    def _slope(self, response: BestResponseMap, calm: Array, index: int) -> Array:
        """Differentiate the residuals by one number, by the implicit function theorem."""
        x, step = self._shifted(index, NUDGE)
        mdp = nudged_mdp(self._game(x), response.mdp)
        try:
            change = response.reaction(response.cleared(response.by_game(mdp, step), {}))
        except NotDifferentiableError:
            return self._secant(index)
        tables = self._tables(response)
        tensors = {k: t + step * torch.as_tensor(change.get(k, 0.0)) for k, t in tables.items()}
        horizons = response.belief.moved(change, step).faced_in(mdp)
        answer = answer_at(response, self.best.result, tensors, horizons=horizons)
        return (self._read(answer) - calm) / step

    def _secant(self, index: int) -> Array:
        """Do the same by a difference of whole equilibria, which also sees a jump move."""
        x, step = self._shifted(index, REACH)
        return (self._trial(x, self.best.result).residuals - self.best.residuals) / step

    def _jumps(self, probe: Probe, response: BestResponseMap, index: int) -> bool:
        def values_at(share: float) -> dict[str, Tensor]:
            mdp = nudged_mdp(self._game(self._shifted(index, share * REACH)[0]), response.mdp)
            return probe.values(response.belief.faced_in(mdp), entering=False)

        with suppress(MfgError):  # the game need not be defined so far away
            return response.mdp.has_lines and probe.jumping(values_at) is not None
        return False


def _identified(jacobian: Array, residuals: Array) -> tuple[Array, Mask]:
    """Clear a `jacobian` by relative changes of its mere errors. Mark the numbers in those."""
    lengths = np.linalg.norm(jacobian, axis=0)
    felt = lengths > _NO_EFFECT * max(lengths.max(), float(np.linalg.norm(residuals)))
    scales = np.where(felt, lengths, np.inf)
    left, values, right = np.linalg.svd(jacobian / scales, full_matrices=False)
    kept = values > _COLLINEAR
    cleared = (left[:, kept] * values[kept]) @ right[kept] * np.where(felt, lengths, 0.0)
    return cleared, 1 - (right[kept] ** 2).sum(0) > _INVOLVED**2
