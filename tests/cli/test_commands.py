"""The commands as a user runs them."""

import signal
import subprocess
import sys
import time

import pytest
import torch
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

from tests.support import (
    ROOT,
    SMALL_SWEEP,
    SMALL_TRAINING,
    command,
    counts,
    read_csv,
    run_sweep,
    run_training,
)
from unfolded_vmbp import checkpoint
from unfolded_vmbp.cli import evaluate, figures, train
from unfolded_vmbp.evaluation.results import Results


@pytest.fixture
def call(monkeypatch, tmp_path):
    """Run a command's entry point in this process, from an empty folder."""

    def run(entry, *arguments):
        monkeypatch.setattr(sys, "argv", ["command", *map(str, arguments)])
        entry.main()

    monkeypatch.chdir(tmp_path)
    yield run
    GlobalHydra.instance().clear()
    torch.set_flush_denormal(False)


@pytest.mark.parametrize(
    ("entry", "arguments", "expected"),
    [
        (train, ["experiment=rayliegh"], ["Did you mean 'rayleigh'", "aoa_medium"]),
        (train, ["model=vmpb"], ["Unknown model", "gram_vmbp"]),
        (train, ["sed=1"], ["Did you mean 'seed'", "learning_rate"]),
        (train, ["trainer.max_step=1"], ["Did you mean 'max_steps'"]),
        (train, ["model.iteration=1"], ["Did you mean 'iterations'"]),
        (train, ["model=custom"], ["model._target_"]),
        (train, ["model=custom", "model._target_=no.Such"], ["Cannot import"]),
        (
            train,
            ["model.name=lmmse", "~model.iterations", "~model.damping", "~model.noise_floor"],
            ["nothing to train"],
        ),
        (train, ["order=7"], ["power of two"]),
        (train, ["device=gpu"], ["cpu, cuda"]),
        (train, ["trainer.strategy=dpp"], ["strategy", "ddp"]),
        (train, ["channel=file"], ["channel.path=FILE"]),
        (evaluate, ["detectors=[lmse]"], ["Did you mean 'lmmse'", "rayleigh/vmbp"]),
        (evaluate, ["detectors=[ml]"], ["Use kbest"]),
        (evaluate, ["snr_db=[a]"], ["snr_db must be a finite number", "got 'a'"]),
        (evaluate, ["snr_db=[1,2"], ["Cannot read 'snr_db=[1,2'"]),
        (evaluate, ["snr_db=1,2"], ["snr_db=[1,2]"]),
        (evaluate, ["checkpoint=missing.ckpt"], ["missing.ckpt does not exist"]),
        (evaluate, ["channel.normalize=yes"], ["unit, relative, none"]),
        (evaluate, ["channel.pth=a"], ["Unknown channel argument 'pth'"]),
        (evaluate, ["settings.ep.dampin=1"], ["Did you mean 'damping'"]),
        (evaluate, ["resume=maybe"], ["true or false"]),
        (train, ["constellation=16qam"], ["constant-modulus", "gram_vmbp"]),
        (train, ["model.constellation=qpsk"], ["Set constellation=qpsk"]),
        (train, ["ebno_db=[]"], ["ebno_db needs"]),
        (evaluate, ["constellation=16qam", "detectors=[lmmse,vmbp]"], ["16qam", "gram_vmbp"]),
        (evaluate, ["constellation=16qam", "settings.ep=1"], ["settings.ep must hold"]),
        (evaluate, ["constellation=16qma"], ["Did you mean '16qam'"]),
        (evaluate, ["constellation=16qam", "order=8"], ["disagree"]),
        (evaluate, ["constellation={points:[1,1]}"], ["distinct"]),
        (evaluate, ["detectors=[{name:lmmse,constellation:qpsk}]"], ["QPSK", "8-PSK"]),
        (evaluate, ["snr_db=10", "ebno_db=5"], ["snr_db and ebno_db"]),
        (evaluate, ["ebno_db=[a]"], ["ebno_db must be a finite number"]),
        (evaluate, ["gmi=1"], ["gmi must be true or false"]),
        (evaluate, ["channel=kronecker", "channel.correlation=2"], ["correlation", "0 to 1"]),
        (evaluate, ["channel=rician", "channel.k_factor=-1"], ["channel.k_factor"]),
    ],
)
def test_a_mistake_gets_a_short_message_and_writes_nothing(
    entry, arguments, expected, call, capsys, tmp_path
):
    with pytest.raises(SystemExit) as ended:
        call(entry, *arguments)
    said = capsys.readouterr().err
    assert ended.value.code == 2
    assert said.startswith("Error: ") and len(said.splitlines()) <= 4
    assert all(part in said for part in expected), said
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has the device")
@pytest.mark.parametrize("entry", [train, evaluate])
def test_a_missing_gpu_is_named(entry, call, capsys):
    with pytest.raises(SystemExit):
        call(entry, "device=cuda")
    assert "device=cuda is not available" in capsys.readouterr().err


@pytest.mark.usefixtures("no_plots")
def test_a_checkpoint_alone_brings_its_scenario_its_twin_and_the_baselines(call, tmp_path):
    best = run_training(
        tmp_path / "a", "experiment=aoa_medium", "model=gram_vmbp", "order=4", "snr_db=[6,12]"
    )
    call(evaluate, f"checkpoint={best}", "max_vectors=32", "output_dir=b")
    results = Results.read(tmp_path / "b")
    assert results.scenario == checkpoint.read(best)["scenario"]
    assert {str(best), "gram_vmbp", "lmmse", "vep", "kbest"} < set(results.detectors)
    assert results.detectors["gram_vmbp"]["arguments"] == results.detectors[str(best)]["arguments"]
    assert {row["snr_db"] for row in results.rows()} == set(range(6, 13))
    call(
        evaluate,
        f"checkpoint={best}",
        "users=2",
        "channel.angles=[0,9]",
        "detectors=[]",
        "snr_db=5",
        "output_dir=c",
    )
    changed = Results.read(tmp_path / "c")
    assert [changed.scenario[key] for key in ("antennas", "users", "order")] == [16, 2, 4]
    assert changed.scenario["channel"]["angles"] == [0, 9] and len(changed.rows()) == 1


@pytest.mark.usefixtures("no_plots")
def test_a_checkpoint_brings_its_constellation_unless_one_is_typed(call, tmp_path):
    rings = "constellation={name:16apsk,ratios:[3.15]}"
    best = run_training(tmp_path / "a", "model=gram_vmbp", rings, "ebno_db=[6,12]")
    record = checkpoint.read(best)
    assert record["training"]["snr_db"] == pytest.approx((12.0206, 18.0206))
    quick = [f"checkpoint={best}", "max_vectors=16", "iteration_snr_db=null"]
    call(evaluate, *quick, "ebno_db=9", "output_dir=b")
    results = Results.read(tmp_path / "b")
    assert results.scenario == record["scenario"]
    assert results.scenario["constellation"] == {"name": "16apsk", "ratios": [3.15]}
    assert {row["ebno_db"] for row in results.rows()} == {9}
    assert "vmbp" not in results.detectors and "gram_vmbp" in results.detectors
    for typed, name in (("order=4", "4psk"), ("constellation=qpsk", "qpsk")):
        call(evaluate, *quick, typed, "detectors=[]", "snr_db=9", f"output_dir={name}")
        assert Results.read(tmp_path / name).rows()[0]["constellation"] == name


@pytest.mark.usefixtures("no_plots")
def test_the_default_detectors_lose_those_that_cannot_take_qam(call, tmp_path, capsys):
    link = ["constellation=16qam", "channel=kronecker", "channel.correlation=0.7", "users=8"]
    call(evaluate, *link, "max_vectors=16", "snr_db=20", "output_dir=a")
    assert "Leaving out vmbp, rayleigh/vmbp, which cannot take 16-QAM" in capsys.readouterr().out
    saved = OmegaConf.load(tmp_path / "a" / "config.yaml")
    ran = ["lmmse", "ep", "gamp", "vep", "kbest", "sphere", "rayleigh/gram_vmbp"]
    ran += ["general/beam_vmbp"]
    assert saved.detectors == list(Results.read(tmp_path / "a").detectors) == ran
    assert (saved.order, saved.constellation) == (16, "16qam")


def test_ddp_gives_each_rank_its_own_data(tmp_path):
    ranks = ["trainer.devices=2", "trainer.strategy=ddp"]
    command(
        ROOT / "train.py",
        *SMALL_TRAINING,
        "model=gram_vmbp",
        *ranks,
        "output_dir=two",
        cwd=tmp_path,
    )
    run_training(tmp_path / "one", "model=gram_vmbp")
    one, two = (checkpoint.read(tmp_path / name / "last.ckpt") for name in ("one", "two"))
    assert two["training"]["step"] == 6
    assert checkpoint.read(tmp_path / "two" / "best.ckpt")["training"]["calibrated"]
    # Two ranks with the same data would average to the one-process gradient.
    assert (one["weights"]["trend"] - two["weights"]["trend"]).abs().max() > 1e-2


@pytest.mark.usefixtures("no_plots")
def test_shards_run_under_submitit_and_merge(tmp_path):
    launcher = ["-m", "hydra/launcher=submitit_local", "shard=0,1"]
    command(ROOT / "evaluate.py", *launcher, *SMALL_SWEEP, "output_dir=big", cwd=tmp_path)
    merge = ["-m", "unfolded_vmbp.cli.merge", "big/shard-0", "big/shard-1", "--output", "sum"]
    command(*merge, cwd=tmp_path)
    direct = [run_sweep(tmp_path / "direct", f"shard={i}").rows() for i in range(2)]
    merged = [int(row["symbol_errors"]) for row in read_csv(tmp_path / "sum" / "results.csv")]
    assert merged == [a["symbol_errors"] + b["symbol_errors"] for a, b in zip(*direct, strict=True)]


@pytest.mark.usefixtures("no_plots")
def test_a_sweep_survives_ctrl_c_and_kill(tmp_path):
    folder, vectors = tmp_path / "a", 0
    endless = [
        *SMALL_SWEEP,
        "min_errors=1e12",
        "max_vectors=1e12",
        f"output_dir={folder}",
        "resume=true",
    ]

    def saved():
        return (
            min((row["vectors"] for row in Results.read(folder).rows()), default=0)
            if (folder / "results.json").exists()
            else 0
        )

    for stop, code in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
        with subprocess.Popen(
            [sys.executable, ROOT / "evaluate.py", *endless],
            stderr=subprocess.PIPE,
            # A test runner in the background hands down an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            while saved() <= vectors and process.poll() is None:
                time.sleep(0.1)
            process.send_signal(stop)
            assert b"Traceback" not in process.communicate()[1]
        assert process.returncode == code and saved() > vectors
        vectors = saved()
    rest = ["min_errors=1e12", f"max_vectors={vectors + 100_000}"]
    assert counts(run_sweep(folder, *rest, "resume=true")) == counts(
        run_sweep(tmp_path / "b", *rest)
    )


@pytest.mark.usefixtures("no_plots")
def test_all_seven_figures_are_made_and_a_second_call_simulates_nothing(call, tmp_path):
    call(figures, "--quick", "--output", "figures")
    made = tmp_path / "figures" / "quick"
    assert [len(list(made.glob(f"*.{kind}"))) for kind in ("png", "pdf", "csv")] == [7, 7, 7]
    assert len({row["scenario"] for row in read_csv(made / "rayleigh.csv")}) == 3
    timed = made / "sweeps" / "overloaded-0" / "results.csv"
    first = timed.read_bytes()
    call(figures, "--quick", "--output", "figures", "overloaded")
    assert timed.read_bytes() == first  # the timings too
