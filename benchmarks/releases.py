"""Timing this checkout beside an earlier release. Each runs in a process of its own, in turns.

As a script it is that process, and so it uses nothing but what every release has.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import measure
import torch

ROOT = Path(__file__).parents[1]
RELEASE = "2e4d52e"
"""0.2.0. Set VMBP_RELEASE to another commit, or to the folder of another checkout."""
Ask = Callable[..., Any]


def release_folder() -> Path | None:
    """The release's source, which stays under ``runs`` with its kernels; None without history."""
    name = os.environ.get("VMBP_RELEASE", RELEASE)
    folder = Path(name) if Path(name, "unfolded_vmbp").is_dir() else ROOT / "runs/releases" / name
    if not folder.is_dir():
        found = subprocess.run(["git", "archive", name], cwd=ROOT, capture_output=True, check=False)
        if found.returncode:
            print(f"{name} is not in this clone's history, so nothing is compared with it")
            return None
        with tarfile.open(fileobj=io.BytesIO(found.stdout)) as archive:
            archive.extractall(folder, filter="data")
    return folder.resolve()


def environment(folder: Path, **more: str) -> dict[str, str]:
    """That of a process which imports the package from ``folder``."""
    return os.environ | {"PYTHONPATH": str(folder), "OMP_WAIT_POLICY": "PASSIVE", **more}


@contextmanager
def _process(folder: Path) -> Iterator[Ask]:
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, __file__], env=environment(folder), **pipes) as process:

        def ask(**request: Any) -> Any:
            print(json.dumps(request), file=process.stdin, flush=True)
            assert process.stdout is not None
            return json.loads(process.stdout.readline())

        yield ask


class Comparison:
    """The release's process and then this checkout's, which time the same calls."""

    def __init__(self, release: Path, rounds: int) -> None:
        self._stack, self._rounds = ExitStack(), rounds
        self._asks = [self._stack.enter_context(_process(each)) for each in (release, ROOT)]
        self._file = Path(self._stack.enter_context(tempfile.TemporaryDirectory()), "call.pt")

    def close(self) -> None:
        self._stack.close()

    def set_call(self, name: str, given: Any, soft: bool, **arguments: Any) -> list[torch.Tensor]:
        """Have both call a detector on a ``calls.Input``. Return their LLRs or decisions."""
        call = {"name": name, "soft": soft, "inputs": (given.y, given.h, given.noise_var)}
        call["arguments"], results = {"constellation": given.points.name, **arguments}, []
        for ask in self._asks:
            torch.save(call, self._file)
            ask(file=str(self._file))
            results.append(torch.load(self._file))
        return results

    def seconds(self, threads: int) -> list[tuple[float, ...]]:
        """The release's time in each round, and this checkout's."""
        rounds = [[ask(threads=threads) for ask in self._asks] for _ in range(self._rounds)]
        return list(zip(*rounds, strict=True))


def _call_of(file: str) -> Callable[[], torch.Tensor]:
    import unfolded_vmbp as uv

    given = torch.load(file)
    with warnings.catch_warnings(action="ignore"):
        build: Any = uv.load if "/" in given["name"] else uv.detector
        detector = build(given["name"], **given["arguments"]).requires_grad_(False)
    return lambda: getattr(detector(*given["inputs"]), "llr" if given["soft"] else "symbols")


def _serve() -> None:
    for request in map(json.loads, sys.stdin):
        if "file" in request:
            call, answer = _call_of(request["file"]), None
            # 0.2.0 reaches its speed with LLRs on the third call.
            torch.save([call() for _ in range(3)][-1], request["file"])
        else:
            torch.set_num_threads(request["threads"])
            answer = measure.seconds({"call": call}, 1)["call"]
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    _serve()
