"""An edit recompiles the kernels that depend on it, and no others."""

import ast
import json
import shutil

import pytest

from tests.support import ROOT, command
from unfolded_vmbp.kernels.runtime.digest import imported_files

PACKAGE = ROOT / "unfolded_vmbp"
INVERTING = {"linalg/linear", "linalg/residual", "message_passing/vep"}
INVERTING |= {"search/ordering", "search/kbest", "search/sphere", "search/narrow/beam"}
DEMAPPING = INVERTING | {
    "symbols/demap",
    "few_users/linear",
    "few_users/statistics",
    "search/beam_vmbp",
    "search/readout/kernel",
    "message_passing/calibration",
    "message_passing/gram_vmbp",
    "message_passing/vmbp",
}
KERNELS = DEMAPPING | {"linalg/statistics"}


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(PACKAGE, tmp_path / "unfolded_vmbp", ignore=ignored)


def digests(package):
    script = f"""
import json, pathlib
from unfolded_vmbp.kernels.runtime.digest import source_digest
folder = pathlib.Path("unfolded_vmbp/kernels").resolve()
print(json.dumps({{name: source_digest(folder / (name + ".py")) for name in {KERNELS}}}))
"""
    return json.loads(command("-c", script, cwd=package.parent).stdout)


def test_an_edit_changes_the_digests_of_exactly_its_dependants(package):
    before = digests(package)
    assert before == digests(PACKAGE)  # the folder's path is no part of it
    for edited, dependants in {
        "kernels/search/sphere.py": {"search/sphere"},
        "kernels/search/look_ahead.py": {"search/beam_vmbp"},  # through beam_pruning
        "kernels/simd/keys.py": {"search/narrow/beam"},
        "kernels/simd/selection.py": {"search/beam_vmbp", "search/kbest"},
        "kernels/linalg/inversion.py": INVERTING,
        "kernels/simd/lanes.py": KERNELS,
        "bitwise.py": DEMAPPING,  # INFINITE_COST
        "constellations/base.py": {"message_passing/gram_vmbp"},  # TRUST
        "kernels/runtime/pipeline.py": KERNELS,
        "kernels/runtime/notices.py": set(),
        "storage.py": set(),  # only the cache imports it
        "checks.py": set(),
        "detectors/baselines/kbest.py": set(),
    }.items():
        with (package / edited).open("a") as file:
            file.write("EDITED = True\n")
        after = digests(package)
        assert {name for name in KERNELS if after[name] != before[name]} == dependants, edited
        before = after


def test_a_cached_kernel_sees_a_new_constant_two_imports_away(package):
    (package / "constant.py").write_text("VALUE = 1\n")
    (package / "kernels/simd/piece.py").write_text("""
from unfolded_vmbp.constant import VALUE
from unfolded_vmbp.kernels.runtime.compiling import helper
@helper
def value():
    return VALUE
""")
    (package / "kernels/search/probe.py").write_text("""
from unfolded_vmbp.kernels.runtime.compiling import kernel
from unfolded_vmbp.kernels.simd import piece
@kernel
def probe():
    return piece.value()
""")

    def value_and_cache_hits():
        script = "from unfolded_vmbp.kernels.search.probe import probe;"
        script += "print(probe(), len(probe.stats.cache_hits))"
        return command("-B", "-c", script, cwd=package.parent).stdout.split()

    assert value_and_cache_hits() == ["1", "0"]
    (package / "kernels/simd/lanes.py").write_text("UNRELATED = True\n")
    assert value_and_cache_hits() == ["1", "1"]
    (package / "constant.py").write_text("VALUE = 2\n")
    assert value_and_cache_hits() == ["2", "0"]


def test_the_imports_found_are_those_that_python_parses():
    modules = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
        for file in PACKAGE.rglob("*.py")
    }
    for file in modules.values():
        imported = set()
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                imported |= {name if name in modules else node.module for name in names}
        expected = {modules[name] for name in imported if name.startswith("unfolded_vmbp")}
        assert expected <= imported_files(file), file


def test_the_folders_of_the_kernels_import_one_way():
    levels = {"runtime": 0, "simd": 1, "symbols": 2, "linalg": 3, "few_users": 4}
    for file in PACKAGE.glob("kernels/*/*.py"):
        own = file.parent.name
        others = {f.parent.name for f in imported_files(file) if f.parents[1] == file.parents[1]}
        assert all(levels.get(other, 5) < levels.get(own, 5) for other in others - {own}), file
