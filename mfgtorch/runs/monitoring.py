"""The exploitability of a run's answer so far, which `evaluate.every` asks for."""

from functools import cached_property

import torch

from mfgtorch.algorithms.mdp import MeanFieldMDP
from mfgtorch.equilibrium import Solver
from mfgtorch.errors import DivergenceError
from mfgtorch.evaluation.studies import studies_of
from mfgtorch.simulation import models_of


class Exploitability:
    """Measures it under the run's own regulariser. That work does not count as the solver's."""

    def __init__(self, solver: Solver) -> None:
        self.solver = solver
        self.models = models_of(solver.simulators)

    @torch.enable_grad()
    def __call__(self) -> dict[str, float]:
        """Return each population's, or none if a payoff is not finite."""
        try:
            return self.solver.exploitabilities() or self._measured()
        except DivergenceError:
            return {}

    def _measured(self) -> dict[str, float]:
        solver = self.solver
        policy = solver.answer()
        if self.models:
            figures = self._problem.examine(policy)
            return {name: each.exploitability for name, each in figures.items()}
        simulators = solver.task.simulators()
        studies = studies_of(simulators, policy, solver.settings, solver.seed, solver.hints())
        return {"": studies[""].gain().estimate}

    @cached_property
    def _problem(self) -> MeanFieldMDP:
        task = self.solver.task
        return MeanFieldMDP.of(task, task.simulators())
