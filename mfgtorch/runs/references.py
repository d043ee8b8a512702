"""What is known of a run's answer beforehand: a closed form, or the grid's solution."""

from contextlib import ExitStack, closing

from mfgtorch.equilibrium import SelfConsistent, Settings, Solver, begun, fit
from mfgtorch.errors import SettingError
from mfgtorch.evaluation.grid_reference import GridReference
from mfgtorch.evaluation.options import Evaluation
from mfgtorch.evaluation.reference import Reference, reference_for
from mfgtorch.games import games_of
from mfgtorch.model import moved_to_cpu, on_cpu
from mfgtorch.policies import GridPolicy
from mfgtorch.reporting.progress import ProgressBar
from mfgtorch.runs.interrupts import interruptible
from mfgtorch.runs.job import Job
from mfgtorch.solvers.grid.solver import GridSolver


def references_of(job: Job) -> dict[str, Reference]:
    """Return each population's reference. `evaluate.reference` asks for the grid's."""
    known = {name: Reference() for name in games_of(job.problem)}
    if "" in known and not job.planning:
        known[""] = reference_for(job.problem, job.entropy, job.settings.actions == "sampled")
    if job.evaluate.reference is None:
        return known
    with moved_to_cpu(job.settings.device):
        solver = _solved_on_grid(job)
    if limit := solver.own_limit():
        what = f"the grid has not converged, limited by its {limit.name.replace('_', ' ')}"
        raise SettingError("evaluate.reference", "grid", f"{what}; remove the setting")
    return {n: GridReference(solver, n, each, known[n]) for n, each in solver.conclude().items()}


def _solved_on_grid(job: Job) -> Solver:
    settings = Settings(max_transitions=job.settings.max_transitions, actions=job.settings.actions)
    policy, evaluate = GridPolicy(), Evaluation(anarchy=False)
    grid = Job(
        on_cpu(job.problem), job.entropy, policy, None, SelfConsistent(), settings, 0, job.goal,
        GridSolver, evaluate, solver_setting="grid", is_reference=True,
    )  # fmt: skip
    solver = begun(GridSolver, grid)
    with interruptible(), ExitStack() as stack:
        bars = [ProgressBar(solver)] if job.settings.progress else []
        fit(solver, [stack.enter_context(closing(bar)) for bar in bars])
    return solver
