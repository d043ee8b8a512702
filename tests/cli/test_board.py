"""What a reader of TensorBoard sees of a sweep over two games."""

import pytest
from commands import ROOT, SHORT, command, events, result
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

NAMES = ["lq_lambda_se-0.5", "lq_lambda_se-2", "commuters_lambda_se-0.5", "commuters_lambda_se-2"]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("board")
    line = ("-m", *SHORT, "model=lq,commuters", "lambda_se=0.5,2", "evaluate.exploitability=false")
    command(folder, "--config-dir", ROOT / "examples", *line, "hydra.sweep.dir=sweep")
    return sorted({path.parent for path in folder.rglob("events.out.tfevents.*")})


@pytest.mark.slow
def test_runs_are_named_by_what_differs(runs):
    assert [run.name for run in runs] == NAMES


def test_the_verdict_and_the_schedules_come_first(runs):
    for run in runs:
        written, answer = events(run), result(run.parent)
        assert written["1_verdict/converged"] == [(4, answer["converged"])]
        steps, values = zip(*written["2_schedules/variance"], strict=True)
        assert steps == tuple(range(len(values)))
        assert values == pytest.approx(answer["policy"]["variance"], rel=1e-6)
        assert min(written) == "1_verdict/converged"


def test_every_run_lists_the_columns_of_all(runs):
    """TensorBoard takes them from any one run."""
    contents = [EventAccumulator(str(run)).Reload().PluginTagToContent("hparams") for run in runs]
    rows = [
        metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG])
        for content in contents
    ]
    assert len({row.group_name for row in rows}) == 4
    assert [row.hparams["lambda_se"].number_value for row in rows] == [0.5, 2, 0.5, 2]
    used = {key for row in rows for key in row.hparams}
    assert {"model.Q", "model.T", "particles", "optimizer.step.rate"} <= used
    for content in contents:
        table = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG]).hparam_infos
        assert used <= {column.name for column in table}
        assert {"model", "lambda_se"} <= {column.name for column in table if column.differs}
