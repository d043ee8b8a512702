"""The tuning constants of the grid. A pair holds the values for one and for two coordinates."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GridTuning:
    """They were chosen against exact answers: smooth games on a line, savers and oscillators."""

    tolerance: tuple[float, float] = (0.003, 0.02)

    # Sizes: cells along each axis of the state, and nodes along each axis of the action.
    first_cells: tuple[int, int] = (64, 32)
    first_nodes: tuple[int, int] = (17, 13)
    most_side: int = 4096
    most_stationary_side: tuple[int, int] = (4096, 256)
    most_nodes: int = 257
    most_cells: int = 2**20  # over all steps
    # The same for an answer that has converged, if nobody asks for more: with and without an end.
    usual_cells: int = 2**18
    usual_stationary_cells: int = 2**14
    most_entries: int = 2**27  # steps times cells times actions
    most_switches: int = 2**21  # cells times the values that each can switch to
    # Where all is finite: steps times states times actions, and times their outcomes too.
    most_pairs: int = 2**23
    most_transitions: int = 2**25
    particles: int = 8192  # the most that a crowd shows the game during the iteration
    batch: int = 2**16  # sites times actions in one call of the game, which suits the cache
    most_vectorised_sites: int = 2**17  # at which the nodes of all laws are held at once

    # The first range is a multiple of that of agents who do nothing.
    scouting: tuple[float, float] = (4.0, 2.0)
    tracers: int = 256  # simulated agents, and as many again whose noise is wider
    tracer_noise: float = 1.6  # by this factor, so that they reach tails of about 10⁻⁶
    crossing: float = 0.02  # the share that must pass a singular edge for the mesh to follow
    rarest: float = 1e-7  # the chance in one step of a jump whose landing the mesh must hold

    # Later ranges.
    usual_ranges: int = 3  # after which the payoff is suspected of being unbounded
    most_ranges: int = 24
    most_tightenings: int = 3
    edge: int = 3  # cells at an end, over which the step spreads what it cannot pass on
    tail: float = 1e-7  # the mass that may lie beyond each end
    spill: float = 1e-6  # the mass at an open end that calls for a wider mesh
    piled: float = 1e-2  # and that calls for it at once
    leap: float = 3.0  # the most lengths by which it is widened
    slightly_wider: float = 0.8  # the old length over the new, from which that waits for a halving
    escaped: float = 0.5  # beyond which the mass says nothing of where cells are needed
    most_escapes: int = 5  # such leaps in a row, after which there is no stationary law
    samples: int = 2048  # that show where cells are needed
    margin: float = 0.07  # beyond the crowd, as a share of the cells
    widening: float = 0.3  # the same at an end that it has passed
    loose: float = 0.6  # an axis is replaced by one whose coarseness is this share of its own
    stretching: tuple[float, float] = (1.5, 2.5)  # the gain that pays for it without and with noise
    unresolved: float = 0.25  # the coarseness of even cells from which noise allows that
    varying_noise: float = 4.0  # or the ratio of the largest noise to the least that does
    edge_cells: float = 3.0  # an axis with fewer even cells up to a singular edge is stretched
    edge_reach: float = 2.0  # unless so many deviations of a step take the crowd there
    # The most that a stretched axis's cells may grow over a step's noise. Beyond it the outer nodes
    # of that noise reach the focus, and finer cells then make the curvature worse.
    gentlest: float = 0.17

    # The search for the equilibrium.
    rough: float = 0.05  # the residual at which a range is judged
    rough_iterations: int = 12  # and the longest wait for that
    progress: float = 0.7  # the share of the residual that some iterations must not leave
    patience: int = 4  # such iterations of Anderson's rule, while the residual is small
    long_patience: int = 32  # and while it is large
    secant_patience: int = 12
    settled: float = 0.2  # the residual at which a mesh has given its answer, in tolerances
    polished: float = 2e-6  # or that of the last, if the game has no end and that comes cheap
    outweighed: float = 0.3  # or as a share of a change that calls for a finer mesh anyway
    undamped: float = 0.8  # a damping from which the crowd counts as hardly reacting
    coarse_flow: float = 0.01  # the error of a flow that calls for finer cells by itself
    futile: float = 0.7  # the share of the change that two more halvings must not leave
    least_response: float = 2e-3  # against which a transition's errors count, with hardly a shock
    most_unknowns: int = 4096  # of Newton's method, whose Jacobian is dense
    most_linearised: int = 6144  # the same, where that Jacobian is the answer
    least_memory: int = 3  # iterations that Anderson's rule remembers
    most_remembered: int = 2**24  # numbers
    iterations_per_checkpoint: int = 8  # a checkpoint can take longer than an iteration

    # Policy iteration ends once the laws change by so little. Newton's method leaves its square.
    block_change: float = 0.05
    inexact: float = 0.3  # or by this share of a large residual
    hasty: float = 0.1  # from such a change on, a search leaves its slowest sites to the next
    hasty_rounds: int = 2
    block_rounds: int = 6
    roughly: float = 5e-3  # without an end, where a crowd can react a hundredfold to what is left
    improved: float = 0.03  # the same near the answer, in tolerances; at first in their roots
    stationary_rounds: int = 24
    relapse: float = 8.0  # the growth of that change, after which the iteration has failed
    everywhere: float = 0.01  # the weight in that change of all cells, beside those of the crowd
    # A cold start discounts by a further share of each step, which then fades.
    first_shift: float = 0.125
    fading: float = 4.0
    least_shift: float = 1e-3  # below which it is dropped
    most_backups: int = 32  # before the first solve

    # A chain's long run is that of agents who stop with this chance in each step.
    vanishing: float = 1e-9
    vanishing_discount: float = 1e-7
    most_aggregated: int = 512  # layers, among which slower switches than that are solved for
    # The entries up to which each of its matrices is factorised, and up to which one is.
    always_factorised: int = 2**18
    most_factorised: int = 2**22
    krylov: int = 150  # vectors of GMRES
    plain_steps: int = 250  # of BiCGSTAB, before a preconditioner is made
    stalled_gmres: float = 0.3  # the share of its residual that a further round of it may leave

    # A Newton step this short is taken unchecked: beside the action's size, or a law's deviation.
    trust: float = 0.02
    closing_rounds: tuple[int, int] = (12, 4)  # of steps below a unit, with and without agents
    closing_in: float = 0.1  # and so is one that is this share of a step which has just gained

    # A window of actions ends where the density has fallen as far as a normal one's at this score.
    depth: float = 6.0
    shallowest: float = 4.9
    rim: float = 4.7  # the score that stands for the end of a bounded support
    loosest: float = 0.12  # the largest idle share at one end of a window
    most_rounds: int = 40  # of fitting windows
    most_turns: int = 5  # from widening to narrowing or back, after which a window stays
    runaway: float = 1e9  # the growth of a window that shows an unbounded objective
    shaped_nodes: tuple[int, int] = (65, 21)  # that integrate a policy's law which is not normal
    # Newton's method on the costates. Its steps are in standard deviations of the law.
    costate_steps: int = 30
    longest_step: float = 4.0
    settled_step: float = 1e-4

    # The scan for other optima reaches so many spans of all windows, and thins out like a sinh.
    scan_reach: float = 5.0
    scan_warp: float = 2.8
    scanned_actions: tuple[int, int] = (65, 17)
    scanned: tuple[int, int] = (48, 8)  # cells along each axis; neighbours hand over what they find
    most_scanned: int = 256  # in one step
    scan_batch: int = 2**15  # actions over a block, beyond which its steps take turns
    most_turns_of_scans: int = 8
    leap_gain: float = 1e-3  # of the values' spread, from which an optimum may open earlier ones
    handovers: tuple[int, int] = (2, 8)  # rounds of that, without a scan and after one
    jump: float = 0.03  # between two optima, relative to the actions
    placed_jumps: int = 1024  # cells on a line, from which a jump counts as placed
    clear_jump: float = 5.0  # times the step beside it, from which no smooth law is taken to pass

    # A quadratic game is called at actions within some deviations, or shares of their size.
    quadratic_reach: float = 0.3
    quadratic_calls: int = 4
    newton_steps: int = 24
    least_curvature: float = 0.2  # that a step counts on, beside the Hamiltonian's own

    # Single actions, relative to their usual size.
    point_width: float = 1e-3  # of the laws that stand for them
    difference: float = 1e-3  # the least spacing of the differences
    on_bound: float = 1e-7  # the distance within which one lies on a bound

    bonus_reach: float = 9.0  # of the cross-entropy's table, in deviations of the crowd's actions
    stray: float = 1e-4  # the mass that may stand where there is no best response
    uncut: float = 3.5  # the deviations of a law within which the game must be defined

    # Real actions in a table: a lattice round those of the sites with this share of the most mass.
    lattice_mass: float = 1e-4
    lattice_actions: tuple[int, int] = (129, 17)
    least_lattice_actions: int = 9
    lattice_margin: float = 0.25  # beyond single actions, as a share of their range and size
    lattice_density: float = 1.0  # actions within one deviation of a narrow law

    # The exact exploitability: two grids must agree to a share, or to what a slight error costs.
    first_checked_cells: tuple[int, int] = (128, 32)
    most_checked_cells: tuple[int, int] = (1024, 128)
    agreement: float = 0.05
    slight: float = 0.005
    in_tails: float = 0.05  # a residual that only cross-entropy at a bound explains


TUNING = GridTuning()
