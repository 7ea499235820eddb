"""Which of two keys that stand in for each other decides."""

import pytest
from omegaconf import OmegaConf

from tests.support import FIXTURES, SMALL_SWEEP, read_csv
from unfolded_vmbp import checkpoint
from unfolded_vmbp.channels.scenario import Scenario, identity
from unfolded_vmbp.cli import launch
from unfolded_vmbp.cli.evaluate import evaluate
from unfolded_vmbp.cli.train import train
from unfolded_vmbp.runs import precedence


@pytest.mark.parametrize("command", ["train", "evaluate"])
@pytest.mark.parametrize(
    ("overrides", "order", "described"),
    [
        ([], 8, None),
        (["constellation=16qam"], 16, "16qam"),
        (["constellation=16qam", "order=16"], 16, "16qam"),
        (["constellation=bpsk"], 2, None),
        (["experiment=rayleigh_32psk", "constellation=qpsk"], 4, "qpsk"),
        (["experiment=iid_64qam"], 64, "64qam"),
        (["experiment=iid_64qam", "order=4"], 4, None),
        (["experiment=iid_64qam", "order=8"], 8, None),
        (
            ["experiment=iid_64qam", "constellation.name=16apsk", "constellation.ratios=[3]"],
            16,
            {"name": "16apsk", "ratios": [3]},
        ),
        (
            ["constellation={points:[0,1+2j],labels:[1,0]}"],
            2,
            {"points": [[0, 0], [1, 2]], "labels": [1, 0]},
        ),
    ],
)
def test_the_typed_constellation_or_order_wins(command, overrides, order, described):
    config = launch.plain(launch.compose(command, overrides))
    description = Scenario.from_config(config).description
    assert config["order"] == description["order"] == order
    assert description.get("constellation") == described
    assert ("constellation" in description) == (described is not None)
    assert identity(config) == identity(description)


def test_the_typed_noise_level_wins_over_an_experiments():
    for typed, expected in (("snr_db", (1, None)), ("ebno_db", (None, 2)), ("seed", (None, 2))):
        config = precedence.settle(OmegaConf.create({"snr_db": 1, "ebno_db": 2}), [f"{typed}=0"])
        assert (config.snr_db, config.ebno_db) == expected


@pytest.mark.usefixtures("no_plots")
def test_a_config_changed_in_python_is_saved_as_it_ran(tmp_path):
    config = launch.plain(launch.compose("evaluate", [*SMALL_SWEEP, f"output_dir='{tmp_path}'"]))
    evaluate(config | {"constellation": "qpsk", "ebno_db": 3})
    saved = OmegaConf.load(tmp_path / "config.yaml")
    assert (saved.order, saved.constellation, saved.snr_db, saved.ebno_db) == (4, "qpsk", None, 3)
    with pytest.raises(ValueError, match="disagree"):
        evaluate(config | {"constellation": "qpsk", "order": 16})


@pytest.mark.usefixtures("no_plots")
def test_configs_saved_with_version_1_files_run(tmp_path):
    sweep, run = (
        launch.plain(OmegaConf.load(FIXTURES / name / "config.yaml"))
        | {"output_dir": str(tmp_path / name)}
        for name in ("results_v1", "run_v1")
    )
    # A sweep that was stopped when it had saved only its config.
    (tmp_path / "results_v1").mkdir()
    OmegaConf.save(sweep, tmp_path / "results_v1" / "config.yaml")
    rows = evaluate(sweep | {"resume": True, "gmi": False}).rows()
    for row, stored in zip(rows, read_csv(FIXTURES / "results_v1" / "results.csv"), strict=True):
        assert all(row[key] == int(stored[key]) for key in ("symbol_errors", "bit_errors"))
    stored = checkpoint.read(FIXTURES / "run_v1" / "best.ckpt")
    assert checkpoint.read(train(run))["scenario"] == stored["scenario"]
