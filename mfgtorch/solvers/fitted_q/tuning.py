"""The tuning constants of fitted Q-iteration."""

from dataclasses import dataclass

from mfgtorch.simulation import GROUPS


@dataclass(frozen=True)
class FittedQTuning:
    """They were chosen on games on a line, played as black boxes and as environments."""

    fewest_steps: int = 4  # before the error estimate may end a run
    # A relative distance at which one fit cannot see the answer. After `patience` steps it shows
    # that play does not settle.
    far: float = 0.3
    patience: int = 16

    # The budget. Work stands for time: its unit is one feature of one transition in a fit.
    default_work: float = 5e9  # about two minutes
    ample_work: float = 1e9  # from which a looser answer will do
    most_work: float = 2e9  # of one fit, like the next two
    most_entries: int = 2**26
    most_paths: int = 2**20
    first_transitions: int = 2**16
    first_paths: tuple[int, int] = (512, 4096)
    fewest_paths: int = 16 * GROUPS
    fewest_batches: int = 24  # that a budget is divided into at first
    sure_batches: int = 6  # that the default cap allows, however costly they are

    # The replay buffer keeps a batch while the policy has moved by at most `close` errors of the
    # fit, and by at most `stale`.
    close: float = 3.0
    stale: float = 0.05
    most_kept: int = 2**23  # numbers, between two steps and so in a checkpoint
    rough: float = 0.15  # an error above which more steps help more than larger batches

    # Features. Each layer has `growth` times the radial functions of the one before.
    growth: float = 2.5
    cheap_layers: int = 3
    action_rbfs: int = 8  # along each coordinate of an action that is taken
    samples_each: int = 10  # for each feature
    most_features: int = 400
    most_table: int = 1536  # features, where the states are finite
    penalty: float = 1e-5
    members: int = 256  # of the crowd, at which errors are measured
    probes: int = 768  # further states at which laws and values are fitted, or `probes_each`
    probes_each: int = 8  # for each radial function
    pilot: int = 8192  # samples for the fits that only lower the variance
    uneven: tuple[float, float] = (0.6, 12.0)  # the least and the most noise of a sample

    # The trust region of one policy improvement, in the old law's standard deviations.
    reach: float = 3.0
    wider: float = 2.0
    narrower: float = 2.5
    flattest: float = 0.25  # the least curvature that a move believes
    hurried: float = 1.7  # a move of the mean that shows the best law to be far off
    tilt: float = 2.0  # the largest spread of the change in a log-density
    divergence: float = 0.2  # the largest mean Kullback-Leibler divergence of finite actions' laws
    rarest: float = 9.0  # the most that a finite action's logit lies below the best one's

    # Anderson acceleration under noise.
    memory: int = 8
    clear: float = 3.0  # standard errors from which a change of the residual is not noise
    slowest: float = 0.1  # the least share of a lasting error that is taken to show in the residual
    along: float = 0.3  # the share of the noise that is taken to lie along one direction

    # The error estimate.
    wide: float = 2.0  # an error bar, in standard errors
    sure: float = 2.5  # standard errors by which a bias must stand out
    unseen: float = 0.4  # the weight of a bias that the check could have missed

    # The stationary warm start, for games of at least `long` steps.
    long: int = 32
    warm_steps: int = 6  # at most, or until the actions change by less than `warm_change`
    warm_change: float = 0.1
    warm_samples: int = 2**16
    warm_features: int = 1000
    advantage_steps: int = 12  # at most, where the start is by natural policy gradient
    advantage_divergences: tuple[float, ...] = (0.1, 0.025, 0.006)  # of the steps that it tries
    advantage_samples: int = 2**17
    advantage_layers: int = 1
    damping: float = 1e-2  # of the Fisher matrix
    gae_lambda: float = 0.97  # the λ of generalised advantage estimation
    alike: float = 0.02  # the largest share of a variance that the time may explain
    enough: int = 6000  # paths on which each step's own fit can improve on that start


TUNING = FittedQTuning()
