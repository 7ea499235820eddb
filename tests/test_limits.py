"""Sizes beyond the limits are refused in one line before any work, and real ones are not."""

import sys

import numpy as np
import pytest

import unfolded_vmbp as uv
from tests.support import ROOT, link
from unfolded_vmbp import limits
from unfolded_vmbp.cli import evaluate
from unfolded_vmbp.evaluation.sweep import Sweep
from unfolded_vmbp.training.run import Run

PUSCH = {"experiment": "pusch_tdl"}
NARROW = {"link": "pusch", "antennas": 16384, "users": 8, "pusch": {"prbs": 1}}
CODED = {"link": "coded", "constellation": "qpsk"}


class Began(Exception):
    pass


@pytest.fixture
def no_work(monkeypatch):
    def begin(*_, **__):
        raise Began

    monkeypatch.setattr(Sweep, "_draw", begin)
    monkeypatch.setattr(Run, "__init__", begin)


def only(name, **arguments):
    return {"detectors": [{"name": name, **arguments}]}


@pytest.mark.parametrize(
    ("call", "keys", "named"),
    [
        (uv.sweep, only("kbest", paths=10**7), "paths: 10,000,000"),
        (uv.sweep, only("sionna:kbest", paths=10**7), "paths: 10,000,000"),
        (uv.sweep, only("cascade", paths=10**7), "paths: 10,000,000"),
        (uv.sweep, only("beam_vmbp", max_paths=10**7), "max_paths: 10,000,000"),
        (uv.sweep, only("kbest", paths=10**6) | {"constellation": "1024qam"}, "1024 points"),
        (uv.sweep, {"snr_db": np.linspace(0, 20, 10**6)}, "values in snr_db: 1,000,000"),
        (uv.sweep, {"snr_db": range(101), "block_length": range(1, 101)}, "points"),
        (uv.sweep, {"users": 5000, "antennas": 100_000}, "antennas must be at most"),
        (uv.sweep, {"users": 4000, "antennas": 60_000, "channel": "aoa_low"}, "antennas × users"),
        (uv.sweep, {"antennas": 60_000, "channel": "kronecker"}, "correlations"),
        (uv.sweep, {"block_length": 1e7}, r"\(block_length\): 10,000,000"),
        (uv.sweep, {"block_length": 1e6, "antennas": 1024}, "block_length, 1024 antennas"),
        (uv.sweep, {"channel": "aoa_low", "max_reuse": 1e9}, "max_reuse"),
        (uv.sweep, only("joint_vmbp") | {"block_length": 1e6}, "joint_vmbp .block_length"),
        (uv.sweep, only("vmbp", iterations=1e7), "iterations must be at most 10,000"),
        (uv.sweep, {"channel": {"name": "uma", "drops": 10**7}}, "channel.drops"),
        (uv.sweep, CODED | {"turbo_passes": 1e6}, "turbo_passes must be at most"),
        (uv.sweep, CODED | {"antennas": 8192, "users": 512, "block_length": 1}, "frame"),
        (uv.sweep, PUSCH | {"users": 1e9}, "users must be at most"),
        (uv.sweep, PUSCH | {"antennas": 16384}, "pusch.prbs, 16384 antennas"),
        (uv.sweep, {"antennas": 20_000, "channel": "kronecker"}, "correlations: 20,000"),
        (uv.sweep, NARROW | {"channel": "uma"}, "rays"),
        (uv.sweep, NARROW | {"channel": "cdl"}, "rays"),
        (uv.sweep, NARROW | {"channel": {"name": "tdl", "correlation": "high"}}, "correlations"),
        (uv.train, {"model": "gram_vmbp", "validation_vectors": 1e9}, "validation_vectors: 1,0"),
        (uv.train, {"users": 5000, "antennas": 10_000}, "users must be at most"),
        (uv.train, {"block_length": 1e7}, "block_length=10000000"),
        (uv.train, {"batch_size": 1e6}, "batch_size=1000000"),
        (uv.train, {"hard_mining": 1e6}, "hard_mining=1000000"),
        (uv.train, {"model": {"name": "vmbp", "iterations": 5000}}, "5000 layers"),
        (uv.train, {"model": {"name": "beam_vmbp", "training_paths": 1e7}}, "training_paths"),
        (
            uv.train,
            {"experiment": "general", "model": "slot_vmbp", "batch_size": 4e6},
            "batch_size",
        ),
    ],
)
def test_a_size_beyond_the_limits_is_refused_before_any_work(call, keys, named, tmp_path, no_work):
    usual = {"detectors": ["lmmse"]} if call is uv.sweep else {}
    with pytest.raises(uv.InputError, match=named) as caught:
        call(**usual | keys, output_dir=tmp_path / "run")
    assert "\n" not in str(caught.value) and not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("call", "keys"),
    [
        (uv.sweep, only("vmbp", iterations=1000) | {"antennas": 4096, "users": 1024}),
        (uv.sweep, only("kbest", paths=65536) | {"constellation": "256qam"}),
        (uv.sweep, only("lmmse") | {"block_length": 10**6, "max_reuse": 1e9}),
        (uv.sweep, only("lmmse") | CODED | {"block_length": 1e9}),  # one channel for a codeword
        (uv.sweep, only("lmmse") | PUSCH | {"antennas": 1024}),
        (uv.sweep, only("lmmse") | NARROW | {"channel": "uma", "antennas": 1024}),
        (uv.train, {"antennas": 256, "users": 64, "batch_size": 2048}),
    ],
)
def test_large_sizes_of_real_use_begin(call, keys, no_work):
    with pytest.raises(Began):
        call(**keys)


@pytest.mark.parametrize("jobs", [[], ["-m"]])
def test_the_command_refuses_an_endless_range_in_one_line(jobs, monkeypatch, capsys):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(sys, "argv", ["evaluate", *jobs, "snr_db=range(0,20,1e-12)"])
    with pytest.raises(SystemExit, match="2"):
        evaluate.main()
    (line,) = capsys.readouterr().err.splitlines()
    assert line == "Error: Too many values in snr_db=range(0,20,1e-12): the limit is 10,000"


@pytest.mark.parametrize("name", ["kbest", "beam_vmbp"])
def test_a_call_is_refused_for_the_paths_that_it_would_really_keep(name):
    detector = uv.detector(name, paths=10**7)
    with pytest.raises(uv.InputError, match="Too many paths"):
        detector(*link(users=8)[:2], 0.05)
    y, h, _ = link(users=2)
    assert detector(y.requires_grad_(), h, 0.05).symbols.equal(
        uv.detector("ml")(y, h, 0.05).symbols
    )


def test_the_manual_states_every_limit():
    page = (ROOT / "docs" / "evaluation.md").read_text(encoding="utf-8").partition("## Limits")[2]
    others = [value for name, value in vars(limits).items() if isinstance(value, int)]
    assert all(f"{limit:,}" in page for limit in [*limits.BY_NAME.values(), *others])
