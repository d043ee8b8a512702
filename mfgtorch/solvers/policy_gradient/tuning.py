"""The tuning constants of policy gradient that are no setting of its `Optimizer`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PolicyGradientTuning:
    """They were chosen on the paper's game and on random linear-quadratic games."""

    # Stopping. The error estimate may end a run only after so many iterations and steps.
    fewest_iterations: int = 12
    fewest_steps: int = 24
    fewest_records: int = 4  # iterations whose scatter gives an error bar
    # A default run spends this much in any case, since it takes only seconds.
    cheap_transitions: int = 4 * 10**7
    cheap_steps: int = 64
    # The default cap. One transition under autograd costs about as much as sixty others.
    most_transitions: float = 2.4e9
    most_taped_transitions: float = 4e7

    # Batches double quickly this often, and a warm start skips the first few doublings.
    quick_doublings: int = 6
    warm_doublings: int = 4

    # The warm-up ends after `calm_steps` changes of the mean log-variance below `calm_change`.
    calm_change: float = 0.1
    calm_steps: int = 2
    most_warm_up_steps: int = 60

    # The Fisher information is measured on `probes` states over all steps.
    probes: int = 4096
    conjugate_gradient_steps: int = 40

    # A run has diverged beyond these.
    largest_parameter: float = 1e8
    largest_variance: float = 1e30
    # Without entropy the best variance is 0. The floor keeps differences above rounding error.
    least_log_variance: float = -18.0
    negligible_variance: float = 1e-6


TUNING = PolicyGradientTuning()
