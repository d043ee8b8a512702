"""The soft Bellman equation: its backup, the reward terms that it takes, and backward induction."""

from mfgtorch.bellman.choices import ActionTable, QValues, refuse_barred_actions
from mfgtorch.bellman.events import Anchor, settle
from mfgtorch.bellman.externality import (
    Externality,
    SocialPayoff,
    differentiation_failure,
    externality_of,
    planner_refusal,
    slope_by_price,
)
from mfgtorch.bellman.hamiltonian import (
    ActionBonus,
    Integrands,
    RewardTerm,
    integrands_of,
    jacobian_terms,
)
from mfgtorch.bellman.headings import OneTurn, best_directions
from mfgtorch.bellman.improvement import (
    ActionStructure,
    anchored,
    best_laws,
    mean_hamiltonian,
    objective_of,
    structure_of,
)
from mfgtorch.bellman.induction import Backup, backward_induction
from mfgtorch.bellman.problem import BellmanProblem, Shocks
from mfgtorch.bellman.value_functions import (
    ValueFits,
    ValueFunction,
    ValueNetwork,
    ValueSum,
    ValueTables,
    parsed_fit,
    saved_fit,
    value_function_from,
)
from mfgtorch.bellman.welfare import FinalWelfare, WeightedStates, Welfare
