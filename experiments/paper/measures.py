"""Numbers read off the runs, which the figures and the claims share."""

from collections.abc import Sequence

import numpy as np

from experiments.runs import Run

Runs = dict[str, list[Run]]


def curve(runs: Sequence[Run], tag: str) -> np.ndarray:
    """One curve for each seed, [seeds, length]; infinite after a divergence."""
    rows = [run.curves.get(tag, []) for run in runs]
    length = max(map(len, rows))
    return np.array([row + [np.inf] * (length - len(row)) for row in rows], dtype=float)


def metric(runs: Sequence[Run], name: str) -> np.ndarray:
    """One final figure for each seed; infinite after a divergence."""
    return np.array([run.metric(name) for run in runs])


def policy(runs: Sequence[Run], name: str) -> np.ndarray:
    """The learned gain or variances of each seed; infinite after a divergence."""
    return np.array([np.add(r.result["policy"][name], np.inf if r.diverged else 0) for r in runs])


def settling_time(errors: np.ndarray, level: float) -> np.ndarray:
    """For each row, the first iteration from which it stays below `level`; inf if none."""
    stays = np.logical_and.accumulate(errors[:, ::-1] < level, axis=1).sum(1)
    return np.where(stays > 0, errors.shape[1] - stays + 1, np.inf)


def policy_error(runs: Sequence[Run]) -> np.ndarray:
    """The larger of the gain's and the variances' errors after each outer iteration."""
    return np.maximum(curve(runs, "outer/gain_error"), curve(runs, "outer/variance_error"))
