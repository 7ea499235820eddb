"""The first call of a tiny kernel: what it says, how it compiles, and a damaged cache."""

import errno
import gc
import importlib.util
import io
import logging
import os
import sys
from pathlib import Path

import numba
import pytest
from rich.console import Console
from rich.progress import Progress

from tests.support import command
from unfolded_vmbp.cli.console import messages
from unfolded_vmbp.kernels.runtime import caching, notices, pipeline

SOURCE = """
from unfolded_vmbp.kernels.runtime.compiling import helper, kernel, routine

@helper
def doubled(x):
    return x + x

@routine
def summed(x, count):
    def term():
        return doubled(x)

    total = term()
    for _ in range(count - 1):
        total += term()
    return total

@kernel
def sixfold(x):
    return summed(x, 3)
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Imports the tiny kernel's module afresh, as a new process would."""
    file = tmp_path / "tiny.py"
    file.write_text(SOURCE)
    monkeypatch.delenv("VMBP_QUIET", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def start():
        monkeypatch.setattr(notices, "_said", set())
        spec = importlib.util.spec_from_file_location("tiny", file)
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "tiny", module)
        spec.loader.exec_module(module)
        return module

    return start


@pytest.fixture
def no_logging(monkeypatch):
    """Pytest adds handlers to the root logger before each test; a plain script has none."""
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "addHandler", lambda _: None)


def result_and_hits(module, x=7):
    return module.sixfold(x), len(module.sixfold.stats.cache_hits)


def files(module):
    return sorted(Path(module.sixfold.stats.cache_path).glob("tiny.sixfold*"))


def test_one_line_for_all_compilations_and_none_from_the_cache(start, no_logging, capsys):
    module = start()
    assert (module.sixfold(7), module.sixfold(0.5)) == (42, 3.0)
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1
    assert "compiling" in err and "once for an install" in err and "VMBP_QUIET=1" in err
    assert result_and_hits(start()) == (42, 1)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("how", ["variable", "level", "no stderr", "closed stderr"])
def test_the_line_can_be_hidden_or_have_nowhere_to_go(
    how, start, no_logging, capsys, caplog, monkeypatch
):
    module = start()
    with monkeypatch.context() as patch:
        if how == "variable":
            patch.setenv("VMBP_QUIET", "1")
        elif how == "level":
            caplog.set_level(logging.ERROR, "unfolded_vmbp.kernels")
        else:
            closed = io.StringIO()
            closed.close()
            patch.setattr(sys, "stderr", None if how == "no stderr" else closed)
        assert module.sixfold(7) == 42
    assert capsys.readouterr() == ("", "")


def test_a_program_with_a_log_gets_the_line_there(start, capsys, caplog):
    start().sixfold(7)
    assert [(r.levelname, "compiling" in r.message) for r in caplog.records] == [("WARNING", True)]
    assert capsys.readouterr() == ("", "")


def test_a_progress_bar_makes_room_for_the_line(start, capsys):
    screen = Console(file=io.StringIO(), force_terminal=True, force_interactive=True, width=200)
    with messages(), Progress(console=screen) as bar:
        bar.add_task("Sweeping")
        start().sixfold(7)
    assert "\x1b[2Kunfolded-vmbp is compiling" in screen.file.getvalue()  # the bar is erased first
    assert capsys.readouterr() == ("", "")


def test_without_a_cache_folder_the_line_does_not_promise_once(start, caplog, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    with monkeypatch.context() as patch:
        patch.setattr(os, "makedirs", refuse)
        module = start()
    assert module.sixfold(7) == 42
    assert "every process" in caplog.text and "only once" not in caplog.text


def zero_some_machine_code(data):
    middle = data.find(b"\x7fELF") + 80 if b"\x7fELF" in data else len(data) // 2
    return data[:middle] + bytes(200) + data[middle + 200 :]


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[: len(data) // 2], reversed, zero_some_machine_code, None],
    ids=["emptied", "cut", "garbled", "machine code", "missing"],
)
def test_a_damaged_file_is_compiled_and_written_again(damage, start):
    module = start()
    module.sixfold(7)
    (file,) = files(module)
    if damage:
        file.write_bytes(bytes(damage(file.read_bytes())))
    else:
        file.unlink()
    assert result_and_hits(start()) == (42, 0)
    assert result_and_hits(start()) == (42, 1)


def test_another_variants_file_is_not_run(start):
    module = start()
    module.sixfold(7)
    (whole,) = files(module)
    module.sixfold(0.5)
    (real,) = set(files(module)) - {whole}
    real.write_bytes(whole.read_bytes())
    assert result_and_hits(start(), 0.5) == (3.0, 0)


def test_a_damaged_file_that_cannot_be_replaced(start, caplog):
    module = start()
    module.sixfold(7)
    (file,) = files(module)
    file.unlink()
    file.mkdir()  # this stops even root, whom permissions do not
    assert result_and_hits(start()) == (42, 0)
    assert "could not cache" in caplog.text and file.name in caplog.text


@pytest.mark.parametrize("failing", ["os.fsync", "tempfile.TemporaryFile"])
@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EROFS])
def test_a_failed_write_leaves_nothing_and_is_told_once(
    failing, number, start, caplog, monkeypatch
):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    module = start()
    with monkeypatch.context() as patch:
        patch.setattr(failing, fail)
        assert (module.sixfold(7), module.sixfold(0.5)) == (42, 3.0)
    assert caplog.text.count(os.strerror(number)) == 1
    assert not list(Path(module.sixfold.stats.cache_path).glob("*sixfold*"))


def test_only_the_kernel_becomes_machine_code(start):
    module = start()
    module.sixfold(7)
    for function, emitted in (("doubled", False), ("summed", False), ("sixfold", True)):
        for result in getattr(module, function).overloads.values():
            address = result.library.get_pointer_to_function(result.fndesc.mangled_name)
            assert bool(address) == emitted, function


def test_a_numba_with_other_internals_compiles_and_caches_in_its_own_way(start, monkeypatch):
    monkeypatch.setattr(pipeline, "_PRIVATE_MEMBERS", ("_renamed",))
    monkeypatch.setattr(caching.KernelCache, "__init__", lambda self, _: self._renamed)
    module = start()
    assert result_and_hits(module) == (42, 0)
    (result,) = module.doubled.overloads.values()
    assert result.library.get_pointer_to_function(result.fndesc.mangled_name)
    assert result_and_hits(start()) == (42, 1)


def test_the_garbage_collector_is_left_as_it_was(start):
    before, module = gc.get_threshold(), start()
    module.sixfold(7)
    with pytest.raises(numba.TypingError):
        module.sixfold(None)
    assert gc.get_threshold() == before


def test_other_numba_code_does_not_get_a_kernels_own_form_of_a_routine(tmp_path):
    # In a process of its own, since the wrong form would crash it.
    (tmp_path / "both.py").write_text("""
import numba
import numpy as np
from unfolded_vmbp.kernels.runtime.compiling import kernel, routine
from unfolded_vmbp.kernels.simd.grids import at, keep_small

@routine
def second(unused, values, index):
    keep_small()
    return at(values, index)

@kernel
def ours(values, index):
    return second(values, values, index) > 0

@numba.njit
def theirs(values, index):
    return second(values + 1, values, index)

print(ours(np.arange(5), 3), theirs(np.arange(5), 3))
""")
    assert command("both.py", cwd=tmp_path).stdout.split() == ["True", "3"]
