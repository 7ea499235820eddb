"""Run detectors and lock a folder on the lowest versions that pyproject.toml allows.

``make test`` installs what ``--requirements`` prints into a folder of its own, and runs this with
that folder first on the path. Other detectors can be named: each costs its kernels' compilation.
"""

import argparse
import errno
import importlib
import pkgutil
import tempfile
import tomllib
from pathlib import Path
from unittest import mock

from packaging.requirements import Requirement
from packaging.version import Version

PACKAGES = ("numpy", "scipy", "numba", "filelock")


def lowest_versions():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    requirements = [Requirement(line) for line in project["dependencies"]]
    return {
        package: max(
            Version(bound.version)
            for each in requirements
            if each.name == package and (each.marker is None or each.marker.evaluate())
            for bound in each.specifier
            if bound.operator == ">="
        )
        for package in PACKAGES
    }


def check(names):
    for package, lowest in lowest_versions().items():
        loaded = Version(importlib.import_module(package).__version__)
        assert loaded == lowest, f"{package} {loaded} is loaded, but the lowest is {lowest}"
        print(package, loaded)

    import torch

    import unfolded_vmbp as uv
    from tests.kernels.test_twins import assert_twins
    from tests.support import link

    for module in pkgutil.walk_packages(uv.__path__, "unfolded_vmbp."):
        if module.name != "unfolded_vmbp.sionna":  # Sionna itself needs a later NumPy
            importlib.import_module(module.name)
    y, h, sent = link(20, 2, antennas=64, users=16, noise_var=1e-3)
    shipped = uv.load("rayleigh/gram_vmbp")
    assert torch.equal(shipped(y.cfloat(), h.cfloat(), 1e-3).symbols, sent)
    points = uv.constellation("8psk")
    for name in names:
        for prior_kind in ("none", "soft"):
            assert_twins(name, {}, points, (10, 5, 24, 8), prior_kind, 0, torch.complex64)
        print(name, "matches its torch path")
    check_locking()
    with mock.patch("fcntl.flock", side_effect=OSError(errno.ENOLCK, "No locks available")):
        check_locking()
    print("a folder has one run at a time, with and without the system's locks")


def check_locking():
    import pytest

    from unfolded_vmbp.checks import InputError
    from unfolded_vmbp.runs.folder import locked

    with tempfile.TemporaryDirectory() as parent:
        new = Path(parent) / "new"
        for _ in range(2):
            with locked(new), pytest.raises(InputError, match="still going"), locked(new):
                pass


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("detectors", nargs="*", default=["gram_vmbp"])
    parser.add_argument("--requirements", action="store_true", help="only print the versions")
    arguments = parser.parse_args()
    if arguments.requirements:
        print("\n".join(f"{name}=={version}" for name, version in lowest_versions().items()))
    else:
        check(arguments.detectors)
