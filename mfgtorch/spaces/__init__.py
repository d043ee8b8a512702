"""State and action spaces, and the laws on them.

Every law unpacks as (mean, variance), and has `at`, `sample`, `log_prob` and `entropy`.
"""

from mfgtorch.spaces.actions import ActionSpace
from mfgtorch.spaces.bounded import Bounded, FreeLaw
from mfgtorch.spaces.box import Box
from mfgtorch.spaces.categorical import IMPOSSIBLE, USUAL_GAP, Categorical
from mfgtorch.spaces.coordinates import BOUNDARIES, Circle, Coordinate, Finite, Positive, Real
from mfgtorch.spaces.declared import action_space_of
from mfgtorch.spaces.distance import ZERO_ACTION, Distance, RelativeNorm, action_unit, mean_and_sd
from mfgtorch.spaces.finite import FiniteSet
from mfgtorch.spaces.foreign import law_of_actions, law_of_distribution, law_of_histogram
from mfgtorch.spaces.gaussian import Gaussian, draw_like
from mfgtorch.spaces.gibbs import LEAST_LOGIT, Gibbs, Values, gibbs
from mfgtorch.spaces.laws import (
    FAMILIES,
    Family,
    Law,
    among,
    family_of,
    free_law,
    joined,
    law_of,
    outputs_of,
    restricted,
    with_free_law,
)
from mfgtorch.spaces.local import LocalActions
from mfgtorch.spaces.mapped import Correlated, Mapped
from mfgtorch.spaces.masks import allowed_by, mask_format
from mfgtorch.spaces.names import Names
from mfgtorch.spaces.quadrature import (
    Stencil,
    cloud_rule,
    cubature,
    dither_size,
    dithered_nodes,
    line_rule,
)
from mfgtorch.spaces.shaped import Shaped, normal_scores
from mfgtorch.spaces.states import (
    EUCLIDEAN,
    TURN,
    Periods,
    StateSpace,
    average,
    check_states,
    periods_of,
    text_of,
)
from mfgtorch.spaces.surrogate import Surrogate
from mfgtorch.spaces.tsallis import tsallis_entropy, tsallis_law
