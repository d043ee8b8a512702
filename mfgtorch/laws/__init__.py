"""Action laws: their moments, densities, entropies, samples and quadrature nodes.

Every law unpacks as (mean, variance), and has `at`, `sample`, `log_prob` and `entropy`.
"""

from mfgtorch.laws.batches import Law, among, joined
from mfgtorch.laws.bounded import Bounded, Free, bounded, unbounded
from mfgtorch.laws.box import Box
from mfgtorch.laws.correlated import Correlated
from mfgtorch.laws.gaussian import Gaussian
from mfgtorch.laws.mapped import Mapped
from mfgtorch.laws.profile import Profile
from mfgtorch.laws.quadrature import cubature
from mfgtorch.laws.shaped import Shaped

__all__ = [
    "Bounded",
    "Box",
    "Correlated",
    "Free",
    "Gaussian",
    "Law",
    "Mapped",
    "Profile",
    "Shaped",
    "among",
    "bounded",
    "cubature",
    "joined",
    "unbounded",
]
