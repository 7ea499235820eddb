"""A hash of all the source that a kernel is compiled from.

Numba recompiles a cached function only when its own file changes. But helpers and constants from
other files are compiled into it too, so the hash covers every file that it imports from the
package, directly or not.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
_NOT_COMPILED = {Path(__file__).with_name(f"{name}.py") for name in ("caching", "notices")}
"""Every kernel imports these, but neither they nor their imports shape its machine code."""
# Parsing the files with ``ast`` would slow every start. The linter bans relative imports.
_IMPORT = re.compile(
    rf"^ *(?:import ({_PACKAGE.name}[\w.]*)|from ({_PACKAGE.name}[\w.]*) import (\([^)]*|.*))",
    re.MULTILINE,
)


@cache
def _source(file: Path) -> str:
    """The text of ``file``; empty if the package was installed without its source."""
    return file.read_text(encoding="utf-8") if file.is_file() else ""


@cache
def _file_of(module: str) -> Path | None:
    path = _PACKAGE.parent.joinpath(*module.split("."))
    return next((f for f in (path / "__init__.py", path.with_suffix(".py")) if f.is_file()), None)


@cache
def imported_files(file: Path) -> frozenset[Path]:
    """The package's files that ``file`` imports directly."""
    files = set()
    for whole, module, names in _IMPORT.findall(re.sub("#.*", "", _source(file))):
        if whole:
            files.add(_file_of(whole))
        # In ``from a import b``, b is either a module or a name that a defines.
        for name in re.findall(r"(\w+)(?: as \w+)?", names):
            files.add(_file_of(f"{module}.{name}") or _file_of(module))
    return frozenset(each for each in files if each is not None)


def source_digest(file: Path) -> str:
    """A hash of ``file`` and of the package's files that it imports, directly or not."""
    seen, waiting = {file}, [file]
    while waiting:
        new = imported_files(waiting.pop()) - seen - _NOT_COMPILED
        seen |= new
        waiting += new
    sources = "\0".join(sorted(map(_source, seen)))
    return hashlib.sha256(sources.encode()).hexdigest()[:12]
