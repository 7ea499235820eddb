"""``vmbp-evaluate``: sweep detectors over a scenario."""

import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from unfolded_vmbp import checks
from unfolded_vmbp.channels.scenario import Scenario, identity, title
from unfolded_vmbp.checkpoint import MismatchWarning
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.cli import console, folder, inherit, launch, objects, precedence
from unfolded_vmbp.detectors import registry
from unfolded_vmbp.detectors.base import use_compiled
from unfolded_vmbp.evaluation import report, results, tuning
from unfolded_vmbp.evaluation.contenders import Resolver
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.evaluation.results import Results
from unfolded_vmbp.evaluation.sweep import Sweep

_SAVE_EVERY, _LOG_EVERY = 2.0, 30.0


def evaluate(given: DictConfig | Mapping[str, Any]) -> Results:
    """Run the sweep that the config describes, write its report, and return its results."""
    config = precedence.as_run(launch.plain(given))
    scenario = objects.scenario(config)
    plan, output = Plan.from_config(config, scenario), folder.output_dir(config)
    resolver = _resolver(config, scenario)
    if config.pop("default_detectors", None) == config["detectors"]:
        config["detectors"] = _suited(config["detectors"], resolver, scenario)
    if config["shard"] is not None:
        output /= f"shard-{plan.shard}"
    folder.require_free(output, config["resume"], results.FILE, config)
    with use_compiled(config["compiled"]):
        sweep = _prepare(config, scenario, plan, resolver)
        earlier = _resume(sweep, output) if (output / results.FILE).exists() else None
        folder.save_config(output, config)
        console.log.info("Sweeping %s, into %s", title(sweep.scenario.description), output)
        _simulate(sweep, earlier, output)
    finished = Results.of(sweep, earlier)
    report.save_report(finished, output)
    console.show(report.table(finished))
    for caveat in report.caveats(finished):
        console.log.warning("Warning: %s", caveat)
    console.log.info("Results: %s\nPlot: %s", output / "results.csv", output / "ser.png")
    return finished


def _resolver(config: Mapping[str, Any], scenario: Scenario) -> Resolver:
    classes = map(objects.detector_class, checks.as_list(config["trust"]))
    return Resolver(
        scenario.constellation,
        checks.integer("iterations", config["iterations"], minimum=0),
        config["settings"],
        {registry.name_of(cls): cls for cls in classes},
    )


def _suited(detectors: object, resolver: Resolver, scenario: Scenario) -> list[object]:
    """An experiment's detectors, without those that cannot take the constellation."""
    entries = checks.as_list(detectors)
    unsuited = [entry for entry in entries if resolver.unsuited(entry)]
    if unsuited:
        names = ", ".join(map(str, unsuited))
        console.log.info(
            "Leaving out %s, which cannot take %s", names, scenario.constellation.title
        )
    return [entry for entry in entries if entry not in unsuited]


def _prepare(
    config: Mapping[str, Any], scenario: Scenario, plan: Plan, resolver: Resolver
) -> Sweep:
    device = objects.device(config["device"])
    contenders = resolver.all(
        checks.as_list(config["checkpoint"]) + checks.as_list(config["detectors"])
    )
    for contender in contenders:
        _warn_of_mismatch(contender.label, contender.detector.trained_on, scenario.description)
    sweep = Sweep(scenario, contenders, plan, device)
    sweep.warm_up()
    if checks.flag("tune", config["tune"]):
        console.log.info("Tuning damping on validation draws")
        sweep.contenders = tuning.tuned(
            sweep, checks.integer("tune_vectors", config["tune_vectors"])
        )
        for contender in sweep.contenders:
            if contender.detector.trained_on is None and "damping" in contender.detector.arguments:
                console.log.info(
                    "  %s: damping=%g", contender.label, contender.detector.arguments["damping"]
                )
    elif config["channel"]["kind"] == "file":
        console.log.info(
            "The baselines' damping was not tuned for this file; add tune=true before publishing"
        )
    return sweep


def _warn_of_mismatch(
    label: str, trained: Mapping[str, Any] | None, used: Mapping[str, Any]
) -> None:
    if trained is None or trained["channel"]["kind"] == "mixed":  # it is meant for any channel
        return
    # Loading has already spoken of another constellation.
    sent = {key: used.get(key) for key in ("order", "constellation")}
    changed = checks.differences(identity({**trained, **sent}), identity(used))
    if changed:
        detail = f" ({'; '.join(changed)})" if title(trained) == title(used) else ""
        message = f"{label} was trained on {title(trained)}, and is used on {title(used)}{detail}"
        warnings.warn(message, MismatchWarning, stacklevel=2)


def _resume(sweep: Sweep, output: Path) -> Results:
    earlier, now = Results.read(output), Results.of(sweep)
    superseded = earlier.superseded(now)
    earlier = earlier.relabelled(superseded)
    conflicts = earlier.conflicts(now) + checks.differences(
        {"shard": earlier.shards}, {"shard": now.shards}
    )
    if conflicts:
        raise InputError(
            f"Cannot resume {output}: its counts come from other settings (stored vs given): "
            f"{'; '.join(conflicts)}"
        )
    for label, kept in superseded.items():
        console.log.warning(
            "Warning: %s has changed, and is counted anew. Its old rows stay, as %r", label, kept
        )
    sweep.counts = dict(earlier.counts)
    return earlier


def _simulate(sweep: Sweep, earlier: Results | None, output: Path) -> None:
    """Run with a progress bar, saving the counts every few seconds and however it ends."""
    cells, screen = sweep.cells(), Console(stderr=True)
    done = {(c.label, point): sweep.progress(c, point) for c, point in cells}
    saved = logged = time.monotonic()
    with Progress(console=screen, transient=True, disable=not screen.is_terminal) as bar:
        task = bar.add_task("Sweeping", total=len(cells))
        try:
            Results.of(sweep, earlier).save(output)
            for contender, point in sweep.steps():
                done[contender.label, point] = sweep.progress(contender, point)
                total, now = sum(done.values()), time.monotonic()
                where = f"{escape(contender.label)[-30:]:>30} at SNR {point.snr_db:5.4g} dB"
                bar.update(task, completed=total, description=where)
                if now - saved > _SAVE_EVERY:
                    Results.of(sweep, earlier).save(output)
                    saved = now
                if now - logged > _LOG_EVERY and not screen.is_terminal:
                    console.log.info("%.0f%% done", 100 * total / len(cells))
                    logged = now
        except BaseException:
            report.save_counts(Results.of(sweep, earlier), output)
            raise


def _job(config: DictConfig) -> None:
    overrides = list(HydraConfig.get().overrides.task)
    evaluate(inherit.from_checkpoint(launch.job_config(config), overrides))


def main() -> None:
    """The entry point."""
    launch.launch("evaluate", _job)


if __name__ == "__main__":
    main()
