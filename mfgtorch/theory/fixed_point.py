"""The three-step iteration of the paper's section 2, with exact best responses."""

from dataclasses import dataclass

import numpy as np

from mfgtorch.entropy import Entropy
from mfgtorch.errors import check_count, check_number
from mfgtorch.theory.discrete import Feedback, Population, best_response, induced_population
from mfgtorch.theory.quadratic import require_quadratic


@dataclass(frozen=True)
class Iteration:
    """The populations visited, the start included, and why the iteration ended."""

    populations: list[Population]
    status: str  # "converged", "unbounded" or "unfinished"


def fixed_point(
    game: object,
    entropy: Entropy,
    start: Population,
    *,
    weight: float = 1.0,
    iterations: int = 200,
    tolerance: float = 1e-10,
) -> Iteration:
    """Respond best, let everyone follow, and repeat, as a model-based baseline.

    The population's policy moves a share `weight` of the way to the best response. The paper's
    `weight` of 1 is unstable from λ_CE = λ_SE on; the variances then need `weight` < 2/ρ.
    """
    check_number("weight", weight, above=0, most=1)
    check_count("iterations", iterations)
    steps, populations = require_quadratic(game).N, [start]
    for _ in range(iterations):
        best = best_response(game, entropy, populations[-1]).policy  # step 1
        if best is None:
            return Iteration(populations, "unbounded")
        old, new = (np.stack(policy.per_step(steps)) for policy in (populations[-1].policy, best))
        populations.append(induced_population(game, Feedback(*(old + weight * (new - old)))))  # 2
        flows = [np.asarray(population.mean) for population in populations[-2:]]
        if max(np.abs(new - old).max(), np.abs(flows[1] - flows[0]).max()) <= tolerance:  # step 3
            return Iteration(populations, "converged")
    return Iteration(populations, "unfinished")
