"""The fixed point of policy and population: its acceleration, its stopping, and its shell."""

from mfgtorch.equilibrium.absurdity import ValueGuard
from mfgtorch.equilibrium.anderson import MEMORY, Anderson
from mfgtorch.equilibrium.fitted_policy import FittedLaws, head_metric
from mfgtorch.equilibrium.market import Market, Prices, price_equations, price_units
from mfgtorch.equilibrium.roots import Iterate, RootSearch
from mfgtorch.equilibrium.rules import (
    Damped,
    FictitiousPlay,
    SelfConsistent,
    UpdateRule,
    is_weighted_mean,
    share_of,
)
from mfgtorch.equilibrium.settings import (
    DEFAULT_TOLERANCE,
    FEEDBACK,
    LOOSEST_TOLERANCE,
    MOST_STEPS,
    TRAINING_SHARE,
    Settings,
    tolerance_of,
)
from mfgtorch.equilibrium.solver import (
    EXPLODED,
    LARGEST_GAP,
    OUT_OF_TIME,
    UNSETTLED,
    Assessment,
    Conclusion,
    Halt,
    Hints,
    Limit,
    Solver,
    SteadyState,
    WarmStart,
    caps,
)
from mfgtorch.equilibrium.task import (
    BEYOND_NAMED_POLICIES,
    BEYOND_NETWORKS,
    FEWEST_SCENARIOS,
    RUN_OPTIONS,
    Conflict,
    Feature,
    Task,
)
from mfgtorch.equilibrium.trainer import Contents, RollingCheckpoint, begun, fit, trained
