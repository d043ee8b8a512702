"""Every run of the study, as overrides of `train.py`."""

from dataclasses import dataclass

TEMPERATURES = (0, 1, 3)
_PAIRS = "policy.logarithmic=true optimizer.estimator.paired=true"
_COORDINATES = (
    "mean_field=lagged outer_iterations=10 optimizer.sampling=plain optimizer.restart=true"
)
_NEWTON = "experiment=paper_budget mean_field=lagged"


def temperature(value: float) -> str:
    """The override for the Shannon temperature `value`."""
    return f"lambda_se={value}" if value else "entropy=none"


@dataclass(frozen=True)
class Plan:
    """The full study, or with `quick` a smoke test with two seeds and short runs."""

    quick: bool

    @property
    def seeds(self) -> range:
        return range(2 if self.quick else 10)

    @property
    def cross_temperatures(self) -> tuple[float, ...]:
        return (0, 0.5, 2) if self.quick else (0, 0.25, 0.5, 1, 2, 3)

    @property
    def horizons(self) -> tuple[int, ...]:
        return (5, 10, 20, 50)

    def literal(self, value: float) -> str:
        """Algorithm 1 with only its signs mended."""
        return f"experiment=paper_literal {temperature(value)}" + self._pick(" inner_steps=10", "")

    def nearest(self, value: float) -> str:
        """The fewest changes that keep Algorithm 1 from diverging."""
        return f"{self.literal(value)} {_PAIRS}"

    def figures(self, value: float) -> str:
        """The paper's outer loop around our estimator and step."""
        return f"experiment=paper_figures {temperature(value)}" + self._pick(" inner_steps=6", "")

    def budget(self, value: float) -> str:
        """Our method within the paper's trajectories, with the paper's lagged population."""
        return f"{_NEWTON} {temperature(value)}"

    def untrained(self, command: str) -> str:
        """The control: the same run, with steps too short to move the policy from its start."""
        return f"{command} optimizer/step=sgd optimizer.step.rate=1e-12 optimizer.max_paths=256"

    def control(self, value: float) -> str:
        """The control of `budget`."""
        return self.untrained(self.budget(value))

    def ablation(self) -> dict[str, str]:
        """Each stage adds one remedy. All but the last keep to 200,000 trajectories."""
        last = f"{_COORDINATES} optimizer.average=false"
        many = f"inner_steps={self._pick('10', '384')} optimizer.paths=4 optimizer.max_paths=4"
        few = "inner_steps=12 optimizer.paths=128 optimizer.max_paths=128"
        growing = f"{self.budget(1)} optimizer.sampling=plain"
        return {
            "as printed": self.literal(1),
            "+ log-variance": f"{self.literal(1)} policy.logarithmic=true",
            "+ pairs on shared noise": self.nearest(1),
            "+ coordinate directions": f"{last} {many} optimizer/step=sgd",
            "+ few Newton steps": f"{last} {few}",
            "+ no restarts": f"{last} {few} optimizer.restart=false",
            "+ averaged iterates": f"{_COORDINATES} {few} optimizer.restart=false",
            "+ growing batches": growing,
            "+ Sobol noise": f"{self.budget(1)} optimizer.sampling=sobol",
            "+ importance sampling": self.budget(1),
            "+ self-consistent crowd": "experiment=paper_budget",
            "+ no budget (the default)": "entropy=se",
        }

    def enhanced(self, value: float) -> str:
        """The default learner without its Shannon warm-up, which would blur a race."""
        length = f"inner_steps=1 outer_iterations={self._pick('24', '60')}"
        return f"entropy=ee lambda_ce={value} optimizer.warm_up=false {length}"

    def undamped(self, value: float) -> str:
        """Long inner loops, so that each outer iteration is nearly a full best response."""
        length = f"outer_iterations={self._pick('4', '12')} inner_steps=20"
        return f"entropy=ee lambda_ce={value} {length} optimizer.max_paths=1024"

    def refined(self, steps: int) -> str:
        """The game with `steps` Euler steps."""
        return f"model.N={steps} outer_iterations={self._pick('6', '12')}"

    def commands(self) -> list[str]:
        kinds = (self.nearest, self.literal, self.figures, self.budget, self.control)
        crossed = (self.enhanced, self.undamped)
        return [
            *self.ablation().values(),
            *(kind(value) for kind in kinds for value in TEMPERATURES),
            *(kind(value) for kind in crossed for value in self.cross_temperatures),
            *(self.untrained(self.enhanced(value)) for value in self.cross_temperatures),
            *map(self.refined, self.horizons),
        ]

    def _pick(self, quick: str, full: str) -> str:
        return quick if self.quick else full
