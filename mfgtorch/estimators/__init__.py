"""Gradient estimates from a function of parameter vectors. They know nothing of games."""

from mfgtorch.estimators.base import Estimate, Estimator, Objective
from mfgtorch.estimators.coordinate import CoordinateEstimator
from mfgtorch.estimators.pathwise import PathwiseEstimator
from mfgtorch.estimators.sphere import SphereEstimator

__all__ = [
    "CoordinateEstimator",
    "Estimate",
    "Estimator",
    "Objective",
    "PathwiseEstimator",
    "SphereEstimator",
]
