"""On a file system without locks, runs have their folders and channel files are read."""

import errno
import os

import h5py
import numpy as np
import pytest

import unfolded_vmbp as uv
from tests.support import gaussian, run_sweep, run_training
from unfolded_vmbp.runs import folder

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.usefixtures("no_plots")
LOCKLESS = [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS, errno.EINVAL, errno.EACCES, 524]
"""524 is the kernel's own ENOTSUPP, which some network file systems let through."""


@pytest.fixture(params=LOCKLESS)
def refuse(request, monkeypatch):
    def fail(*_):
        raise OSError(request.param, "Unable to synchronously open file (unable to lock file)")

    monkeypatch.setattr(fcntl, "flock", fail)
    return fail


def test_a_file_keeps_other_runs_out_until_the_run_ends(refuse, tmp_path, caplog):
    with pytest.raises(ZeroDivisionError), folder.locked(tmp_path):
        (marker,) = tmp_path.iterdir()
        assert "no locks" in caplog.text and str(marker) in caplog.text
        with pytest.raises(uv.InputError, match="still going") as refusal:
            run_sweep(tmp_path, "detectors=[zf]")
        assert str(refusal.value).endswith(f"delete {marker}") and marker.exists()
        raise ZeroDivisionError
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("refuse", LOCKLESS[:3], indirect=True)
def test_runs_begin_and_resume(refuse, tmp_path):
    for output in (tmp_path / "train", tmp_path / "sweep"):
        output.mkdir()
        (output / ".lock").touch()  # as a run leaves it, on a machine that has locks
    for _ in range(2):
        assert run_training(tmp_path / "train", "model=mmnet", "resume=true").exists()
        run_sweep(tmp_path / "sweep", "detectors=[zf]", "resume=true")
    uv.read_results(tmp_path / "sweep").save(tmp_path / "copy")
    assert uv.read_results(tmp_path / "copy").complete


def test_hdf5_is_read_without_its_lock(refuse, tmp_path, monkeypatch):
    h, opening = gaussian(np.random.default_rng(0), 5, 8, 2), h5py.File.__init__
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file["H"] = h

    def open_unless_locking(file, name, *args, **options):
        if isinstance(name, os.PathLike) and options.get("locking") is not False:
            refuse()
        opening(file, name, *args, **options)

    monkeypatch.setattr(h5py.File, "__init__", open_unless_locking)
    np.testing.assert_allclose(uv.read_channels(tmp_path / "h.h5", axes="rnk"), h, rtol=1e-6)
