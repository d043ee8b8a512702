"""The interfaces through which users state a game or a simulator."""

from mfgtorch.games.base import Coefficients, Game, Problem, coordinates_of
from mfgtorch.games.black_box import BlackBox
from mfgtorch.games.clock import Stretch, delta_of, is_stationary, steps_of
from mfgtorch.games.environment import Environment
from mfgtorch.games.populations import Populations, games_of, problem_of
from mfgtorch.games.tabular import Tabular
