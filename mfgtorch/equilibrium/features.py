"""What a run may ask of its solver. Each solver says which of these it supports."""

from enum import Flag, auto

FEWEST_SCENARIOS = 8  # from which a regression can tell how a value depends on the crowd's mean


class Feature(Flag):
    """A demand on the solver. Earlier members bind the choice of a solver more than later ones."""

    GAME = auto()
    BLACK_BOX = auto()
    ENVIRONMENT = auto()
    AUTO_POLICY = auto()
    NAMED_POLICY = auto()  # a normal law with parameters of its own, such as `LinearPolicy`
    POPULATIONS = auto()
    ACTION_BOUNDS = auto()
    PLANNER = auto()
    EXITS = auto()
    COMMON_NOISE = auto()
    OPTIMIZER = auto()
    FEW_SCENARIOS = auto()
    COMPILE = auto()
    UPDATE_RULE = auto()  # any but `SelfConsistent`
    INNER_STEPS = auto()
    DEVICE = auto()  # any but the CPU
    START = auto()


RUN_OPTIONS = Feature.INNER_STEPS | Feature.DEVICE | Feature.START
# A normal law whose variance depends on time alone cannot serve these.
BEYOND_NAMED_POLICIES = (
    Feature.POPULATIONS | Feature.ACTION_BOUNDS | Feature.PLANNER | Feature.EXITS
)
