"""The wheel, the examples, the benchmark and the snippets in the docs."""

import os
import re
import shutil

import nbformat
import pytest
from nbclient import NotebookClient

from tests.support import ROOT, SMALL_SWEEP, SMALL_TRAINING, command, read_csv


def test_the_wheel_works_in_another_folder(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT,
        source,
        ignore=lambda folder, names: (
            shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")(folder, names)
            | ({"runs"} if folder == str(ROOT) else set())
        ),
    )
    command(
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
        "--target",
        site,
        source,
    )
    shutil.rmtree(source)
    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    script = (
        "import unfolded_vmbp as uv, unfolded_vmbp.cli.launch as c; uv.load('rayleigh/vmbp');"
        "print(c.CONFIGS, uv.checkpoint.locate('general/cascade'))"
    )
    assert command("-c", script, **there).stdout.count(str(site)) == 2
    command(site / "bin" / "vmbp-train", *SMALL_TRAINING, "output_dir=a", **there)
    command(
        site / "bin" / "vmbp-evaluate",
        *SMALL_SWEEP,
        "checkpoint=a/best.ckpt",
        "compiled=false",
        "output_dir=b",
        **there,
    )
    assert read_csv(tmp_path / "b" / "results.csv")[0]["detector"] == "a/best.ckpt"


def test_in_a_pusch_receiver_ours_is_no_worse_than_sionnas():
    printed = command("examples/pusch_uplink.py", "--slots", 24, "--snr-db", 8).stdout
    receiver, turbo, ours, *theirs = map(int, re.findall(r"(\d+) of 96 transport blocks", printed))
    assert len(theirs) == 4 and ours <= min(theirs) and ours < 0.75 * theirs[0]
    assert turbo <= receiver < ours / 4


def test_the_notebook_goes_from_an_array_and_from_pilots_to_plots(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "own_channels.ipynb", as_version=4)
    NotebookClient(
        notebook, timeout=None, startup_timeout=3600, resources={"metadata": {"path": tmp_path}}
    ).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 2
    printed = "".join(output.get("text", "") for output in outputs)
    assert int(re.search(r"(\d+) of 3456 symbols", printed)[1]) < 200


def test_a_users_own_detector_trains_reloads_and_sweeps(tmp_path):
    assert (
        "Reloaded SoftCanceller"
        in command("examples/own_detector.py", "--steps", 60, "--output", tmp_path).stdout
    )
    rows = [row for row in read_csv(tmp_path / "sweep" / "results.csv") if row["snr_db"] == "16.0"]
    trained, _, untrained = (float(row["ser"]) for row in rows)
    assert trained < untrained / 2


def test_the_benchmark_runs():
    printed = command(
        "benchmarks/speed.py", "--quick", "detection", "growth", "memory", "sweep"
    ).stdout
    ratios = printed.partition("| Time of")[2].partition("\n\n")[0]
    assert len(re.findall(r"\| [\d.]+ \|$", ratios, re.MULTILINE)) == 17


def test_the_searches_benchmark_runs():
    printed = command("benchmarks/accuracy.py", "echo").stdout
    bound, beam, kbest, *_ = map(float, re.findall(r"0\.\d{3}", printed))
    assert beam < bound < kbest


def test_the_decoders_benchmark_runs_and_both_decoders_agree():
    printed = command("benchmarks/decoder.py", "--quick").stdout
    counts = re.findall(r"\| (\d+(?: of \d+)?), (\d+(?: of \d+)?) \|$", printed, re.MULTILINE)
    assert len(counts) == 7 and all(theirs == ours for theirs, ours in counts)


def test_the_receivers_benchmarks_run(tmp_path):
    printed = command("benchmarks/receiver.py", "--quick").stdout
    assert (
        len(re.findall(r"^\| pusch_.*% \|$", printed, re.MULTILINE)) == 3 and "Peak MB" in printed
    )
    printed = command(
        "benchmarks/pusch.py", "impairments", "--share", 0.01, "--output", tmp_path
    ).stdout
    assert len(re.findall(r"blocks \| 0\.\d+ \(\d\) \| [01]\.\d+", printed)) == 5


@pytest.mark.parametrize("page", ["README.md", "docs/api.md", "docs/python.md", "docs/receiver.md"])
def test_python_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    snippets = re.findall(
        r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )
    assert snippets
    exec("\n".join(snippets), {})
