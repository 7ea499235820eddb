"""Paths and labels are taken as typed, and come out as text."""

import os
import re

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import unfolded_vmbp as uv
from tests.support import ROOT, SMALL_SWEEP, command, gaussian, read_csv
from unfolded_vmbp.cli import launch
from unfolded_vmbp.cli.spelling import as_meant
from unfolded_vmbp.reporting import plots

LABELS = ["_a", "a$_$b", "lr:100:b", "=1+1", "[bold]κ"]


@pytest.mark.parametrize(
    "path", ["a/lr=0.1", "my runs", "a[1]/(b)", "größe/測定", "1e3", "it's", "C:\\a\\"]
)
def test_a_path_arrives_as_typed(path):
    file = f"{path}/x.ckpt"
    typed = [f"output_dir={path}", f"checkpoint={file}", "channel=file", f"channel.path={path}"]
    typed += [f"detectors=[lmmse, {file},{{name:{file},paths:2,label:a b=c}}]"]
    config = launch.compose("evaluate", as_meant(as_meant(typed)))  # DDP's ranks do it again
    assert (config.output_dir, config.checkpoint, config.channel.path) == (path, file, path)
    assert config.detectors == ["lmmse", file, {"name": file, "paths": 2, "label": "a b=c"}]


def test_hydras_own_syntax_keeps_its_meaning():
    kept = ["output_dir='a b'", "checkpoint=null", "detectors=[]", "detectors=[zf,'a b']", "seed=1"]
    kept += [r"output_dir=lr\=1", r"channel.path=my\ runs", "detectors=choice(zf,ep)"]
    assert as_meant(kept) == kept
    jobs = as_meant(["-m", "snr_db=range(2)", "checkpoint=a=1.ckpt,b.ckpt", "detectors=[zf],[ep]"])
    assert jobs == ["-m", "snr_db=range(2)", "checkpoint='a=1.ckpt',b.ckpt", "detectors=[zf],[ep]"]
    typed = ["output_dir=runs/${seed}", "snr_db=range(0,0.35,0.1)", "channel=file"]
    typed += ["channel.variable=user(3).h{2}", "channel.select=0:10,:,:"]
    config = launch.compose("evaluate", as_meant(typed))
    assert (config.output_dir, config.snr_db) == ("runs/0", [0, 0.1, 0.2, 0.3])
    assert (config.channel.variable, config.channel.select) == ("user(3).h{2}", "0:10,:,:")


def test_labels_stay_text_even_on_a_cp1252_terminal(tmp_path):
    file = tmp_path / "h [$_$].npy"
    np.save(file, gaussian(np.random.default_rng(0), 20, 16, 4))
    entries = ",".join(f"{{name:zf,label:{label}}}" for label in LABELS)
    keys = ["channel=file", f"channel.path={file}", "channel.axes=rnk", f"detectors=[{entries}]"]
    done = command(
        ROOT / "evaluate.py",
        *SMALL_SWEEP,
        *keys,
        "snr_db=range(0,4,2)",
        "output_dir=測定",
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        encoding="cp1252",
    )
    assert not done.stderr
    assert all(
        label.encode("cp1252", "backslashreplace").decode() in done.stdout for label in LABELS
    )
    stored = [row["detector"] for row in read_csv(tmp_path / "測定" / "results.csv")[::2]]
    assert stored == ["_a", "a$_$b", "lr:100:b", "'=1+1", "[bold]κ"]
    results = uv.read_results(tmp_path / "測定")
    assert [row["detector"] for row in results.rows[::2]] == LABELS
    assert [text.get_text() for text in results.plot().legends[0].texts][:5] == LABELS


@pytest.mark.parametrize("rate", ["ser", "ber", "bler"])
def test_points_without_errors_stand_apart_below_every_curve(rate):
    def row(label, snr_db, value):
        ends = {f"{rate}_low": value / 2, f"{rate}_high": 2 * value or 0.1}
        return {"detector": label, "snr_db": snr_db, rate: value, **ends}

    rows = [row(label, 0, 0.1) for label in "abcdef"] + [row("f", 5, 1e-3)]
    figure = plots.sweep_figure(rows + [row(label, 5, 0) for label in "abcde"], rate, "", None)
    FigureCanvasAgg(figure).draw()
    (axes,) = figure.axes
    marks = [line for line in axes.lines if line.get_marker() == "v" and len(line.get_xdata())]
    places = np.array([line.get_transform().transform(line.get_xydata())[0] for line in marks])
    distances = np.linalg.norm(places[:, None] - places, axis=-1)[np.triu_indices(5, 1)]
    assert distances.min() > marks[0].get_markersize() * figure.dpi / 72
    assert places[:, 1].max() < axes.transData.transform((5, 5e-4))[1]
    assert sum(len(bars.get_segments()) for bars in axes.collections) == 7


@pytest.mark.parametrize("name", ["train", "evaluate"])
def test_help_explains_the_command_and_its_examples_compose(name):
    text = command(f"{name}.py", "--help").stdout
    assert "Hydra" not in text.splitlines()[0] and len(text.splitlines()) < 45
    groups = ["experiment", "channel", *["model"] * (name == "train")]
    names = [path.stem for group in groups for path in (launch.CONFIGS / group).glob("*.yaml")]
    assert set(names) <= set(re.findall(r"\w+", text))
    examples = re.findall(rf"^  vmbp-{name} (?!-m)(.*)", text, re.MULTILINE)
    assert examples
    for example in examples:
        launch.compose(name, as_meant(example.replace("'", "").split()))


def test_the_commands_set_their_threads_to_sleep_before_torch_loads():
    script = (
        "import os, sys; seen = []; "
        "sys.addaudithook(lambda event, a: event == 'import' and a[0] == 'torch' "
        "and seen.append(os.environ.get('OMP_WAIT_POLICY'))); "
        "import unfolded_vmbp.cli.evaluate; print(seen[0])"
    )
    plain = {key: value for key, value in os.environ.items() if key != "OMP_WAIT_POLICY"}
    assert command("-c", script, env=plain).stdout.strip() == "PASSIVE"
