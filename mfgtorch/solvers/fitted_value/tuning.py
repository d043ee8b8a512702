"""The tuning constants of fitted value iteration."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FittedValueTuning:
    """They were chosen on games with kinks, jumps and heavy tails, against a grid's answers."""

    # Sizes at level 0. Each level doubles the samples and the particles, and halves the blur.
    samples: int = 384  # states in each step, for each coordinate
    nodes: int = 64  # intervals of actions along one coordinate; they double twice
    scenarios: int = 32  # for each coordinate; they double at every other level
    blur: float = 0.15
    capacity_growth: float = 1.7
    # A density in two or three dimensions gets more particles. Without them the error doubles.
    density_particles: int = 8

    # Limits.
    finest_level: int = 5
    most_samples: int = 2**15  # in each step of one pass
    most_entries: int = 2**23  # of the population's flow, unless `particles` asks for more
    default_samples: int = 120_000  # in each step, over a whole default run
    passes_per_level: int = 3  # that a level is expected to need

    # A level has settled once its residual is below `settled`, which halves with each level, or
    # has made no progress for `patience` passes. Above `noise` it waits four times as long.
    settled: float = 4e-3
    patience: int = 4
    noise: float = 0.03
    unsettled: float = 0.2  # a residual above which features are chosen afresh in each pass
    hopeless: float = 0.15  # a misfit of the policy that finer levels do not make up for
    # The same beyond so many coordinates, where only ridges serve. Finer levels add no other form.
    hopeless_for_ridges: float = 0.035
    radial_dim: int = 4
    stuck: float = 0.1  # a stalled residual that more samples will not cure
    restless: int = 12  # passes at one level after which the population is blamed
    open_tolerance: float = 1e-3  # what a run of a fixed length refines towards
    most_doubt: float = 4.0  # the factor on an error estimate whose levels miss the same thing

    # Samples beyond the crowd. They reach `margin` deviations past its outermost member, or
    # `stretch` times that member's distance. Their weights are beside that of a member.
    margin: float = 1.5
    stretch: float = 0.5
    outer_weight: float = 0.1
    filled: int = 3  # the most dimensions in which they can fill a whole box
    scout_weight: float = 0.5  # of a state from another flow
    scout_reach: float = 8.0  # from the crowd, in its largest spread
    per_piece: int = 6  # further states in each piece of a spline
    per_ridge: int = 24  # and along each ridge's whole reach

    # At walls and exits, the cells of a table for each sample, on a line and in the plane. Under
    # common noise each crowd that may come gets the root of `cells_each` times as many.
    table_cells: tuple[float, float] = (1.0, 6.0)
    cells_each: int = 32

    # A game without an end. Its blur is shared out over so many steps, and value iteration ends at
    # a share of `settled`, or after so many backups.
    endless_steps: int = 64
    value_share: float = 0.1
    most_backups: int = 100
    most_escapes: int = 4  # passes in a row after which the crowd is still spreading
    # No best response: an action has grown by `runaway` in one pass, for more than `lost_share` of
    # the crowd in `lost_passes` in a row; or all actions have grown for `growing_passes`.
    runaway: float = 1e9
    lost_share: float = 0.005
    lost_passes: int = 6
    growing_passes: int = 3
    pinned: float = 3.0  # a free coordinate that is all but on its bound


TUNING = FittedValueTuning()
