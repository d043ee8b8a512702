"""A game, checked once and frozen. Nothing above this package asks a `Game` what it defines."""

from mfgtorch.model.calls import finite
from mfgtorch.model.checks import (
    blame,
    check_functions,
    check_played,
    check_same_functions,
    moved_to_cpu,
    trial_crowds,
)
from mfgtorch.model.declarations import check_declarations
from mfgtorch.model.dynamics import has_closed_form, outer, shock
from mfgtorch.model.events import Events
from mfgtorch.model.faults import title_of
from mfgtorch.model.fingerprint import (
    changed_function,
    matches_fingerprint,
    policy_fingerprint,
    sizes_of,
    sketches_of,
)
from mfgtorch.model.form import form_of
from mfgtorch.model.model import Model
from mfgtorch.model.names import names_of
from mfgtorch.model.probes import check_crowd_use, probe_supports
from mfgtorch.model.readings import (
    NO_QUANTILES,
    check_bounds_come_first,
    check_quantiles_unread,
    check_step_unread,
    densities_read,
    readers_of,
    reads_density,
    reads_random_alive,
    warn_of_discount_read,
)
from mfgtorch.model.regularisation import check_regularised, with_bonus
from mfgtorch.model.spaces import (
    box_of,
    counts_of,
    first_prices,
    fixed_bounds,
    has_varying_bounds,
    price_box,
    spaces_of,
)
from mfgtorch.model.support import Support
from mfgtorch.model.tensors import on_cpu, thawed, with_plain_numbers
from mfgtorch.model.timeline import Timeline
from mfgtorch.model.traits import (
    defines,
    discount_of,
    event_functions,
    exit_cause,
    optional_parts,
    replaces_leavers,
)
from mfgtorch.model.transition import Step
