"""Running a command under Hydra."""

import os
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from unfolded_vmbp import signals
from unfolded_vmbp.cli import console, spelling
from unfolded_vmbp.runs import precedence
from unfolded_vmbp.runs.configs import CONFIGS, Config, compose, explaining, opened, plain

__all__ = ["CONFIGS", "Config", "compose", "job_config", "launch", "opened", "plain"]


def job_config(config: DictConfig) -> Config:
    """This job's config. A multirun's jobs get a folder each; shards name their own."""
    job = HydraConfig.get()
    resolved = plain(precedence.settle(config, job.overrides.task))
    if job.mode == RunMode.MULTIRUN and resolved.get("shard") is None:
        resolved["output_dir"] = os.path.join(str(resolved["output_dir"]), str(job.job.num))
    return resolved


def launch(name: str, job: Callable[[DictConfig], object]) -> None:
    """Run ``job`` with the config that the process's arguments give."""
    # Hydra then raises its errors, where it would print them with a traceback and exit.
    os.environ["HYDRA_FULL_ERROR"] = "1"

    def guarded(config: DictConfig) -> object:
        console.tolerate_any_text()
        # In a multirun an error must reach the launcher, which says what job it came from.
        with _explained(name) if HydraConfig.get().mode == RunMode.RUN else nullcontext():
            folder = shlex.quote(f"output_dir={config.output_dir}")
            to_go_on = f"repeat the command with resume=true {folder}"
            with console.stopping(to_go_on), console.messages(), signals.stoppable():
                return job(config)

    with _explained(name):
        sys.argv[1:] = opened(spelling.as_meant(sys.argv[1:]))
        hydra.main(str(CONFIGS), name, version_base="1.3")(guarded)()


@contextmanager
def _explained(name: str) -> Iterator[None]:
    with console.plain_errors("repeat the command"), explaining(name):
        yield
