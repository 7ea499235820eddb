"""The pages that list the public surface and the layout, held to the code."""

import ast
import inspect
import operator
import re
import tomllib

import pytest

import unfolded_vmbp as uv
from tests.support import ROOT

PAGE = (ROOT / "docs" / "public_api.md").read_text(encoding="utf-8")
CALLS = re.findall(r"^\| `uv\.([\w.]+)` \| (?:`(.*)` )?\| \[", PAGE, re.MULTILINE)


def test_the_page_lists_all_that_is_public_and_nothing_else():
    listed = {name.partition(".")[0] for name in re.findall(r"`uv\.([\w.]+)`", PAGE)}
    assert listed == {*uv.__all__, "sionna"}
    assert set(re.findall(r"`uv\.sionna\.(\w+)`", PAGE)) == set(uv.sionna.__all__)
    callables = {name for name in uv.__all__ if inspect.isfunction(getattr(uv, name))}
    assert callables <= dict(CALLS).keys()
    scripts = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
    assert set(re.findall(r"^\| `(vmbp-\w+)`", PAGE, re.MULTILINE)) == scripts.keys()


@pytest.mark.parametrize(("name", "arguments"), CALLS)
def test_a_public_call_has_the_listed_arguments(name, arguments):
    parameters = inspect.signature(operator.attrgetter(name)(uv)).parameters.values()
    names = ["**" * (p.kind is p.VAR_KEYWORD) + p.name for p in parameters if p.name != "self"]
    assert ", ".join(names) == arguments


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("unfolded_vmbp"):
            yield from (f"{node.module}.{each.name}".split(".", 1)[1] for each in node.names)


def test_imports_point_down_the_architecture_pages_table_and_use_no_old_path():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").partition("\n## ")[0]
    rows = re.findall(r"^\| (`.*?`) \|", page, re.MULTILINE)
    level = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    package = ROOT / "unfolded_vmbp"
    sources = [path for path in package.rglob("*.py") if path != package / "__init__.py"]
    assert len(sources) > 100
    for path in sources:
        own = level[path.relative_to(package).parts[0].removesuffix(".py")]
        for name in set(imported_by(path)) - {"__version__"}:
            assert level[name.partition(".")[0]] >= own, f"{path} imports {name}"
            module, _, last = name.rpartition(".")
            assert not {name, module, f"{module}:{last}"} & uv.moved.MOVED.keys(), (path, name)
