"""The kernels' cache on disk, in which a damaged or missing file only costs a compilation.

Numba still chooses the folder, and what to store. But it would run damaged machine code unchecked,
and its index can name another variant's file after a failed write, or two at once. So each variant
has one file here, which is named by a hash of its key and starts with a checksum.
"""

import hashlib
import pickle
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import FunctionCache

from unfolded_vmbp.kernels.runtime import notices
from unfolded_vmbp.storage import atomic

_CHECKSUM_SIZE = hashlib.sha256().digest_size


class _VariantFiles:
    """One kernel's files. ``stem`` holds the digest of its source and Python's version."""

    def __init__(self, folder: Path, stem: str) -> None:
        self._folder, self._stem = folder, stem

    def _path(self, key: Any) -> Path:
        variant = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:12]
        return self._folder / f"{self._stem}.{variant}.nbc"

    def load(self, key: Any) -> Any:
        """What was saved under ``key``, or None if that is not there, whole."""
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, pickled = stored[:_CHECKSUM_SIZE], stored[_CHECKSUM_SIZE:]
        if checksum != hashlib.sha256(pickled).digest():
            return None
        stored_key, compiled = pickle.loads(pickled)
        return compiled if stored_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        """Replace the file of ``key``."""
        pickled = serialize.dumps((key, compiled))
        with atomic(self._path(key)) as partial:
            partial.write_bytes(hashlib.sha256(pickled).digest() + pickled)

    def flush(self) -> None:
        """Forget every variant."""
        for path in self._folder.glob(f"{self._stem}.*.nbc"):
            path.unlink(missing_ok=True)


class KernelCache(FunctionCache):
    """Numba's cache of a function, with checked files. A call never fails for a failed write."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _VariantFiles(Path(self.cache_path), self._impl.filename_base)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            notices.not_saved(error)
