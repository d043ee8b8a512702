"""Regularisers: what an agent is paid for the law of its action, beside the game's reward."""

from mfgtorch.entropy.base import (
    Annealed,
    Regulariser,
    bonus_at,
    has_bonus,
    is_tsallis,
    mean_temperature,
    surprise_at,
    temperature_at,
    temperatures_of,
    total_temperature,
)
from mfgtorch.entropy.checks import check_contract, check_regulariser
from mfgtorch.entropy.relative import RelativeEntropy
from mfgtorch.entropy.shannon import (
    EnhancedEntropy,
    Entropy,
    NoEntropy,
    ShannonEntropy,
    is_from_paper,
)
from mfgtorch.entropy.tsallis import TsallisEntropy
