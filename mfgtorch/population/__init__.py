"""The population's states and actions through time, and what a policy reads of them."""

from mfgtorch.population.crowd import Crowd, States, together
from mfgtorch.population.features import coordinates, summary_of
from mfgtorch.population.flow import MeanField
from mfgtorch.population.survivors import check_remaining, check_survivors, donors, taken
