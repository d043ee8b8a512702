"""The tuning constants of the grid. A pair holds the values for one and for two coordinates."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GridTuning:
    """They were chosen so that smooth games on a line are within 0.1% in a few seconds."""

    tolerance: tuple[float, float] = (0.003, 0.02)

    # Sizes: cells along each axis of the state, and nodes along each axis of the action.
    first_cells: tuple[int, int] = (128, 32)
    first_nodes: tuple[int, int] = (17, 13)
    most_side: int = 4096
    most_nodes: int = 257
    most_cells: int = 2**20  # over all steps
    most_entries: int = 2**27  # steps times cells times actions
    particles: int = 8192  # the most that a crowd shows the game during the iteration

    # The range. The first is a multiple of that of agents who do nothing.
    scouting: tuple[float, float] = (4.0, 2.0)
    most_ranges: int = 24
    most_tightenings: int = 3
    tail: float = 1e-7  # the mass that a range leaves out
    spill: float = 2e-6  # the mass in the outer cells that calls for a wider range
    margin: float = 0.06  # beyond the crowd, as a share of the range
    loose: float = 0.7  # a range is tightened if less than this share of it is in use
    rough: float = 0.05  # the residual at which a range is judged
    rough_iterations: int = 12  # and the longest wait for that

    # The fixed point.
    patience: int = 8  # iterations without progress after which a small residual counts as noise
    least_memory: int = 3  # iterations that Anderson's rule remembers
    most_remembered: int = 2**24  # numbers
    iterations_per_checkpoint: int = 8  # a checkpoint can take longer than an iteration

    # A window of actions ends where the density has fallen as far as a normal one's at this score.
    depth: float = 6.0
    shallowest: float = 4.9
    loosest: float = 0.12  # the largest idle share at one end of a window
    most_rounds: int = 40  # of fitting windows
    most_turns: int = 5  # from widening to narrowing or back, after which a window stays
    runaway: float = 1e9  # the growth of a window that shows an unbounded objective
    # The scan for other optima reaches so many spans of all windows, and thins out like a sinh.
    scan_reach: float = 5.0
    scan_warp: float = 2.8
    # Newton's method on the costates. Its steps are in standard deviations of the law.
    costate_steps: int = 30
    longest_step: float = 4.0
    settled_step: float = 1e-4

    point_width: float = 2e-3  # of the laws that stand in for pure actions, relative to the actions
    bonus_reach: float = 9.0  # of the cross-entropy's table, in deviations of the crowd's actions
    stray: float = 1e-4  # the mass that may stand where there is no best response
    uncut: float = 3.5  # the deviations of a law within which the game must be defined

    # The exact exploitability: two grids must agree to a share, or to what a slight error costs.
    most_checked_cells: tuple[int, int] = (1024, 128)
    agreement: float = 0.05
    slight: float = 0.005


TUNING = GridTuning()
