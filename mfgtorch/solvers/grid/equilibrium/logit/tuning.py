"""The tuning constants of the logit paths."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LogitTuning:
    """They were chosen on random games, congestion games and epidemics, by the plays they need."""

    # Errors: the exploitability beside the uniform policy's, or with entropy the distance from the
    # best response. A run aims at `tolerance`, and has converged within `bar`. After `ample_work`,
    # which stands for about ten seconds, half of the `bar` will do.
    tolerance: float = 1e-6
    bar: float = 1e-3
    ample_work: float = 1e8  # entries of the tables; each step costs as much as `step_work`
    step_work: int = 8000

    # Gaps to the best Q-value, beside the usual one: up to which an action counts in the scales,
    # and from which it is not even tried. The scales are at least a share of that usual gap.
    serious: float = 3.0
    useless: float = 1e3
    least_stake: float = 1e-3

    # The norm weighs each state by its mass, plus this share of an even crowd's.
    least_mass: float = 1e-2
    least_probability: float = 1e-6

    # Newton's method. GMRES reduces the residual by `forcing`, on at most so many vectors.
    forcing: float = 0.1
    most_vectors: int = 64
    fewest_vectors: int = 8
    vector_bytes: int = 2**28
    difference: float = 1e-6  # of a logit, for the Jacobian's products
    residual: float = 0.1  # at which a point on a path counts as found, while the error is large

    # Mirror descent ends once so many steps fail to halve the error. A step is at most a share of
    # the longest that seems stable, and a multiple of the one before.
    descent_steps: int = 24
    descent_share: float = 0.5
    descent_growth: float = 3.0
    near: float = 0.03  # an error from which proximal steps then go on

    # Cooling: the logarithm of the factor by which the temperature falls, at first and at most.
    # The path has ended once it must be less than `least_fall`.
    first_fall: float = 1.1
    most_fall: float = 2.3
    least_fall: float = 0.2
    coldest: float = 1e-10  # beside the first temperature

    # Damped best responses: the share of each, and the rounds of `descent_steps`.
    damping: float = 0.5
    damped_rounds: int = 12

    # Proximal steps end after `patience` that do not lower the error to `progress` of itself.
    patience: int = 14
    progress: float = 0.7
    least_logit: float = -20.0  # from which an action can still come back

    # Least squares lowers the temperature so many times by `cooling`, with a few steps for each.
    stages: int = 9
    cooling: float = 3.0
    steps_each: int = 4
    payoff_weight: float = 0.3  # of the usual gap between Q-values, beside a probability


TUNING = LogitTuning()
