"""The population's states and actions through time, and what a policy reads of them."""

from mfgtorch.population.averages import (
    PairFunction,
    pair_values,
    pairwise_mean,
    values_of,
    weighted_sum,
)
from mfgtorch.population.crowd import MIXTURE, Crowd, States, antithetic_draws, together
from mfgtorch.population.deferred import DeferredCrowd
from mfgtorch.population.extrapolation import extrapolated_crowd, extrapolated_states
from mfgtorch.population.features import (
    bounded_features,
    charted,
    coordinates,
    plain_features,
    summary_of,
)
from mfgtorch.population.finite import FiniteCrowd, joint_law_of
from mfgtorch.population.flow import MeanField, has_exploded
from mfgtorch.population.marginals import Curve, curves_at
from mfgtorch.population.mixture import MOST_KERNEL_COORDINATES
from mfgtorch.population.on_mesh import MeshLaw, cell_states, occupied
from mfgtorch.population.steps import Crowds, CrowdSource
from mfgtorch.population.survivors import check_remaining, check_survivors, donors, taken
from mfgtorch.population.taped_law import TapedLaw, with_slope
