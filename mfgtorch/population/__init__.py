"""The population's flow of states and actions as data, and its density."""

from mfgtorch.population.crowd import Crowd, States
from mfgtorch.population.flow import MeanField

__all__ = ["Crowd", "MeanField", "States"]
