"""Closed forms and exact recursions. They serve evaluation only; no solver can import them.

>>> from mfgtorch import LinearQuadratic, ShannonEntropy, theory
>>> game, entropy = LinearQuadratic(), ShannonEntropy(1.0)
>>> theory.ContinuousEquilibrium(game, entropy).gain
0.75
>>> round(theory.exploitability(game, entropy, theory.Feedback(gain=0.5, variance=0.25)), 6)
0.018767
"""

from mfgtorch.theory.continuous import (
    ContinuousFeedback,
    ContinuousPopulation,
    continuous_best_response,
    continuous_payoff,
)
from mfgtorch.theory.discrete import (
    Feedback,
    Population,
    best_response,
    equilibrium,
    exploitability,
    induced_population,
    payoff,
)
from mfgtorch.theory.fixed_point import fixed_point
from mfgtorch.theory.theorems import ContinuousEquilibrium

__all__ = [
    "ContinuousEquilibrium",
    "ContinuousFeedback",
    "ContinuousPopulation",
    "Feedback",
    "Population",
    "best_response",
    "continuous_best_response",
    "continuous_payoff",
    "equilibrium",
    "exploitability",
    "fixed_point",
    "induced_population",
    "payoff",
]
