"""Writing and reading files so that nothing is lost, and finding those of the package."""

import os
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

PARTIAL = ".partial-"
"""How the name of a file begins while it is being written."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name ``path`` in any failure to write: a full disk's error names no file."""
    try:
        yield
    except OSError as error:
        if str(error).startswith("Cannot write "):
            raise
        named = type(error)(f"Cannot write {path}: {error.strerror or error}")
        named.errno = error.errno
        raise named from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which replaces ``path`` only once it is whole and on disk."""
    partial = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            with partial.open("rb+") as written:
                os.fsync(written.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    """Replace ``path`` with ``text``, atomically."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def has_locks(folder: Path) -> bool:
    """Whether the file system of ``folder`` can lock a file."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # nobody else can hold this file, and file systems differ in the errno
            return False
    return True


def bundled(name: str) -> Path:
    """The folder "configs" or "checkpoints": inside the package if installed, else beside it."""
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parent / name


class NewerFieldError(Exception):
    """A stored field that a later release added and made use of."""


def known_fields(stored: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The ``stored`` fields among ``names``. Any other must be unused, or counts would be lost."""
    known = {name: stored[name] for name in names if name in stored}
    if used := [name for name, value in stored.items() if value and name not in known]:
        raise NewerFieldError(", ".join(used))
    return known
