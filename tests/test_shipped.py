"""A quick, seeded check of every shipped checkpoint."""

import numpy as np
import pytest
import torch
from torch.nn.functional import softplus

import unfolded_vmbp as uv
from tests.support import ROOT, link
from unfolded_vmbp import checkpoint
from unfolded_vmbp.channels.base import stream
from unfolded_vmbp.channels.scenario import Scenario, identity
from unfolded_vmbp.cli import launch
from unfolded_vmbp.evaluation.entries import Resolver
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.evaluation.results import Results
from unfolded_vmbp.evaluation.sweep import Sweep
from unfolded_vmbp.links.base import Point
from unfolded_vmbp.links.draws import draw_blocks
from unfolded_vmbp.reporting.bounds import single_user_ser
from unfolded_vmbp.training.recipe import Recipe

ALL_FILES = [name for name in uv.shipped() if not name.endswith("/cascade")]
FILES = [name for name in ALL_FILES if name != "general/slot_vmbp"]  # see tests/receivers
BOUND = single_user_ser(8, 16)
# The point, the vectors, and the highest SER: a number, or a factor on another detector's.
TARGETS = [
    ("rayleigh/vmbp", Point(16, 32, 0), 30_000, (1.1, "vmbp")),
    ("aoa_medium/vmbp", Point(16, 32, 0), 10_000, (1.0, "vmbp")),
    ("overloaded/vmbp", Point(20, 8, 0), 16_000, (1.0, "vmbp")),
    ("rayleigh/gram_vmbp", Point(16, 32, 0), 300_000, 1.15 * BOUND),
    ("rayleigh_32psk/gram_vmbp", Point(28, 32, 0), 300_000, 1.2 * single_user_ser(32, 28)),
    ("rayleigh_64psk/gram_vmbp", Point(34, 32, 0), 300_000, 1.2 * single_user_ser(64, 34)),
    # The best published SERs, OAMP-Net's.
    ("iid_16qam/gram_vmbp", Point(18.01, 8, 0), 80_000, 1.05e-3),
    ("iid_64qam/gram_vmbp", Point(25.01, 8, 0), 120_000, 3.77e-4),
    ("aoa_low/gram_vmbp", Point(16, 32, 0), 300_000, 1.15 * BOUND),
    ("aoa_medium/gram_vmbp", Point(16, 32, 0), 50_000, 4e-3),
    ("aoa_medium/gram_vmbp", Point(23, 32, 0), 300_000, 2e-4),
    ("aoa_high/gram_vmbp", Point(20, 32, 0), 20_000, 0.1),
    ("aoa_random/gram_vmbp", Point(20, 1, 0), 4000, (1.0, "vep")),
    ("overloaded/gram_vmbp", Point(16, 8, 0), 8000, 1e-3),
    ("general/gram_vmbp", Point(22, 8, 0), 2000, (0.8, "lmmse")),
    ("general/beam_vmbp", Point(22, 8, 0), 2000, (1.05, "kbest")),
    ("rayleigh/oampnet", Point(16, 32, 0), 50_000, 1.3 * BOUND),
    ("rayleigh/mmnet", Point(16, 32, 0), 50_000, 1.3 * BOUND),
    ("aoa_medium/oampnet", Point(16, 32, 0), 5000, (0.5, "untrained:aoa_medium/oampnet")),
    ("aoa_medium/mmnet", Point(16, 32, 0), 5000, (0.5, "untrained:aoa_medium/mmnet")),
    ("imperfect_csi/joint_vmbp", Point(0, 10, 0.1), 500, (0.6, "joint_vmbp")),
    ("imperfect_csi/joint_vmbp", Point(0, 50, 0.1), 2000, (1.0, "joint_vmbp")),
    ("imperfect_csi/joint_gram_vmbp", Point(0, 10, 0.1), 8000, 7e-3),
    ("imperfect_csi/joint_gram_vmbp", Point(0, 50, 0.1), 20_000, 6e-4),
    ("imperfect_csi/joint_gram_vmbp", Point(0, 10, 0.5), 4000, 0.13),
    ("imperfect_csi/joint_gram_vmbp", Point(0, 50, 0.5), 20_000, 1e-3),
    *(
        (f"{experiment}/cascade", Point(16, 4, 0), 30_000, (1.5, "kbest"))
        for experiment in ("rayleigh", "aoa_low", "aoa_medium", "aoa_high", "aoa_random")
    ),
]


def sweep(names, points, vectors):
    config = launch.plain(launch.compose("evaluate", [f"experiment={names[0].split('/')[0]}"]))
    scenario = Scenario.from_config(config)
    entries = Resolver(scenario.constellation, config["iterations"], config["settings"]).all(names)
    run = Sweep(scenario, entries, Plan(tuple(points), 2**62, 1, vectors, 1, seed=7))
    run.run()
    return Results.of(run).rows()


def measured(overrides, names, vectors):
    keys = [*overrides.split(), "iteration_snr_db=null", "min_errors=1e9", f"max_vectors={vectors}"]
    config = launch.plain(launch.compose("evaluate", [*keys, "seed=7"]))
    scenario = Scenario.from_config(config)
    run = Sweep(scenario, Resolver(scenario.constellation).all(names), Plan.from_config(config))
    run.run()
    return Results.of(run).rows()


@pytest.mark.parametrize(
    "case",
    [
        "experiment=aoa_high snr_db=[16,18,60]",
        "experiment=aoa_random snr_db=[16,20,50,60]",
        "experiment=aoa_medium constellation=16qam snr_db=[18,60]",
    ],
)
def test_the_beam_is_as_accurate_as_maximum_likelihood(case):
    rows = measured(case, ["general/beam_vmbp", "sphere"], 6000)
    for beam, exact in zip(rows[: len(rows) // 2], rows[len(rows) // 2 :], strict=True):
        assert exact["certified_share"] > 0.99
        assert beam["symbol_errors"] <= 1.1 * exact["symbol_errors"]


@pytest.mark.parametrize(
    ("case", "limit"),
    [
        ("antennas=32 users=32 snr_db=16", 1.3e-3),
        ("channel=iid antennas=32 users=32 constellation=16qam snr_db=19", 1.5e-3),
        ("channel=iid antennas=8 users=8 constellation=16qam snr_db=20", 1.12e-2 / 4),
    ],
)
def test_the_beam_holds_on_square_systems(case, limit):
    assert measured(case, ["general/beam_vmbp"], 60_000)[0]["ser"] < limit


@pytest.mark.parametrize(
    ("case", "limit"),
    [
        ("experiment=aoa_high snr_db=12", 0.71),
        ("experiment=aoa_high snr_db=60", 0.9999),
        ("experiment=aoa_medium snr_db=10", 0.81),
        ("experiment=aoa_medium constellation=16qam snr_db=15", 0.895),
        ("channel=iid antennas=16 constellation=16qam snr_db=15", 0.78),
    ],
)
def test_the_beams_llrs_need_no_rescaling(case, limit):
    assert measured(f"{case} gmi=true", ["general/beam_vmbp"], 20_000)[0]["gmi"] > limit


@pytest.mark.parametrize("name", ["general/beam_vmbp", "sphere"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_llrs_follow_right_decisions_at_any_high_snr(name, dtype):
    detector = uv.load(name) if "/" in name else uv.detector(name)
    for noise_var in (1e-4, 1e-6, 0.0):
        y, h, sent = link(300, 1, antennas=4, users=6, noise_var=noise_var)
        out = detector(y.to(dtype), h.to(dtype), noise_var)
        wrong = (out.llr > 0) != (uv.psk.bits(sent, 8) == 1)
        assert wrong[(out.symbols == sent).all(-1)].double().mean() < 2e-3, noise_var


def test_every_recipe_is_shipped_and_checked():
    recipes = {
        f"{path.parent.name}/{path.stem}" for path in (ROOT / "configs" / "recipe").glob("*/*.yaml")
    }
    assert recipes == set(ALL_FILES) and set(FILES) <= {name for name, *_ in TARGETS}


@pytest.mark.parametrize("name", ALL_FILES)
def test_it_was_trained_with_the_committed_config(name):
    experiment, model = name.split("/")
    config = launch.plain(launch.compose("train", [f"experiment={experiment}", f"model={model}"]))
    record = checkpoint.read(checkpoint.locate(name))
    assert vars(Recipe.from_config(config)).items() <= record["training"].items()
    assert record["training"]["max_steps"] == config["trainer"]["max_steps"]
    stored = {"name": record["detector"]} | record["arguments"]
    assert config["model"] == {key: stored.get(key) for key in config["model"]}
    assert identity(record["scenario"]) == identity(config)


@pytest.mark.parametrize(
    ("name", "point", "vectors", "limit"), TARGETS, ids=[t[0] for t in TARGETS]
)
def test_it_meets_its_target(name, point, vectors, limit):
    factor, *peer = limit if isinstance(limit, tuple) else (limit,)
    own, *other = sweep([name, *peer], [point], vectors)
    assert own["ser"] <= factor * (other[0]["ser"] if peer else 1)


@pytest.mark.parametrize("vectors", [2000, 8000])
def test_the_overloaded_cascade_has_no_more_errors_than_its_first_stage(vectors):
    own, first = sweep(["overloaded/cascade", "overloaded/gram_vmbp"], [Point(16, 8, 0)], vectors)
    assert own["ser"] <= first["ser"]


@pytest.mark.parametrize("name", FILES)
def test_ser_does_not_rise_above_the_training_range(name):
    top = checkpoint.read(checkpoint.locate(name))["training"]["snr_db"][1]
    case = (20, 0.5) if "imperfect" in name else (8, 0)
    slow = name.startswith(("overloaded", "general", "imperfect"))
    there, beyond = sweep(
        [name], [Point(top, *case), Point(top + 20, *case)], 320 if slow else 4000
    )
    assert beyond["ser_low"] <= there["ser_high"]
    assert beyond["symbol_errors"] <= 1.1 * there["symbol_errors"] + 16


@pytest.mark.parametrize("name", [name for name in FILES if name.endswith("/gram_vmbp")])
def test_soft_output_is_calibrated(name):
    detector = uv.load(name)
    scenario = Scenario.from_config(detector.trained_on)
    blocks = 1 if name.startswith(("general", "overloaded")) else 50
    draws = [
        draw_blocks(
            scenario.channel,
            scenario.constellation,
            stream(7, "evaluation", i),
            "evaluation",
            blocks,
            4,
        )
        for i in range(150)
    ]
    for snr_db in np.linspace(*checkpoint.read(checkpoint.locate(name))["training"]["snr_db"], 3):
        noise_var, gaps = float(10 ** (-snr_db / 10)), []
        for draw in draws:
            out = detector(draw.received(noise_var), draw.h, noise_var)
            gaps.append(
                (out.logits.softmax(-1).amax(-1) - (out.symbols == draw.symbols).float()).flatten()
            )
        assert abs(torch.cat(gaps).mean()) < 0.01, snr_db


@pytest.mark.parametrize("name", FILES)
def test_a_decoder_can_take_its_llrs_as_they_are(name):
    detector = uv.load(name)
    scenario, joint = Scenario.from_config(detector.trained_on), detector.joint
    noise_var, error_var = 10 ** (-detector.trained_with["snr_db"][0] / 10), 0.3 * joint
    shape, wrongness = (2, 10) if joint or scenario.channel.users > 32 else (24, 4), []
    for i in range(20):
        rng, sent = stream(7, "evaluation", i), scenario.constellation
        draw = draw_blocks(scenario.channel, sent, rng, "evaluation", *shape, joint)
        out = detector(draw.received(noise_var), draw.estimate(error_var), noise_var, error_var)
        wrongness.append(((1 - 2 * sent.labels[draw.symbols]) * out.llr).flatten())
    own, *scaled = (softplus(s * torch.cat(wrongness)).mean() for s in (1, 0.5, 0.7, 1.4, 2))
    assert own < min(scaled) + 1e-4


@pytest.mark.parametrize("length", [1, 3, 16, 200])
def test_the_joint_checkpoint_does_no_harm_anywhere(length):
    points = [
        Point(snr_db, length, error_var)
        for snr_db in (-8, 0, 20)
        for error_var in (0, 0.01, 0.3, 1)
    ]
    rows = sweep(["imperfect_csi/joint_gram_vmbp", "lmmse"], points, max(200, 4 * length))
    for joint, mismatched in zip(rows[:12], rows[12:], strict=True):
        assert (
            joint["symbol_errors"]
            <= mismatched["symbol_errors"] + 3 * mismatched["symbol_errors"] ** 0.5 + 2
        ), joint
        if joint["csi_error_var"]:
            assert 0 < joint["channel_nmse"] <= mismatched["channel_nmse"], joint
