"""A sweep from its config: checking, tuning, resuming, simulating and saving."""

import logging
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from unfolded_vmbp import checks, global_state, registry, signals
from unfolded_vmbp.channels.scenario import Scenario, identity, title
from unfolded_vmbp.checkpoint import MismatchWarning
from unfolded_vmbp.checks import InputError
from unfolded_vmbp.detectors.baselines.sionna import KBest
from unfolded_vmbp.evaluation import results, tuning
from unfolded_vmbp.evaluation.entries import Resolver
from unfolded_vmbp.evaluation.plan import Plan
from unfolded_vmbp.evaluation.results import Results
from unfolded_vmbp.evaluation.sweep import Sweep
from unfolded_vmbp.links import kinds
from unfolded_vmbp.models.kernel_eligibility import use_compiled
from unfolded_vmbp.reporting import report, tables
from unfolded_vmbp.runs import folder, objects, precedence
from unfolded_vmbp.runs.progress import Forecast

_log = logging.getLogger(__name__)
_SAVE_EVERY, _LOG_EVERY = 2.0, 30.0


def output_of(config: Mapping[str, Any]) -> Path | None:
    """The folder that the sweep writes to, if any. Each shard has its own."""
    output = folder.optional_output_dir(config)
    if output is None or config["shard"] is None:
        return output
    return output / f"shard-{checks.integer('shard', config['shard'], minimum=0)}"


def run(given: Mapping[str, Any]) -> Results:
    """Run the sweep that a plain config describes, and write its report if it has a folder."""
    config = _as_it_began(precedence.as_run(given))
    scenario = kinds.kind_of(config).scenario(config) or objects.scenario(config)
    plan, output = Plan.from_config(config, scenario), output_of(config)
    config, resolver = plan.link.completed(config), _resolver(config, scenario, plan)
    plots = checks.flag("plots", config.get("plots", True))
    if config.pop("default_detectors", None) == config["detectors"]:
        config["detectors"] = _suited(config["detectors"], resolver, scenario)
    if output:  # fail before the slow part; `claimed` checks again under the lock
        folder.require_free(output, config["resume"], results.FILE)
    with use_compiled(config["compiled"]), signals.stoppable():
        sweep = _prepare(config, scenario, plan, resolver)
        with folder.claimed(output, config["resume"], results.FILE):
            earlier = Results.read(output) if output and (output / results.FILE).exists() else None
            _tune(sweep, config, earlier)
            if output:
                earlier = earlier and _resume(sweep, earlier, output)
                folder.save_config(output, config)
                _log.info("Sweeping %s, into %s", Results.of(sweep).title, output)
            _simulate(sweep, earlier, output)
            finished = Results.of(sweep, earlier)
            if output:
                (report.save_report if plots else report.save_counts)(finished, output)
    warn_of_caveats(finished)
    return finished


def save_anew(counts: Results, output: Path, remedy: str) -> None:
    """Write the report of ``counts`` to a folder that holds no run."""
    folder.require_unused(output, remedy)
    with folder.locked(output):
        folder.require_unused(output, remedy)
        report.save_report(counts, output)


def warn_of_caveats(counts: Results) -> None:
    """Log the caveats of the results as warnings."""
    for caveat in tables.caveats(counts):
        _log.warning("Warning: %s", caveat)


def _as_it_began(config: dict[str, Any]) -> dict[str, Any]:
    """What the config leaves open, a resumed sweep takes from its stored link."""
    output = output_of(config)
    if not (output and config["resume"] and (output / results.FILE).exists()):
        return config
    link = Results.read(output).link
    return link.completed(config) if link.name == config.get("link") else config


def _resolver(config: Mapping[str, Any], scenario: Scenario, plan: Plan) -> Resolver:
    classes = map(objects.detector_class, checks.as_list(config["trust"]))
    return Resolver(
        scenario.constellation,
        checks.integer("iterations", config["iterations"], minimum=0),
        config["settings"],
        {registry.name_of(cls): cls for cls in classes},
        plan.soft,
        plan.link,
    )


def _suited(detectors: object, resolver: Resolver, scenario: Scenario) -> list[object]:
    """An experiment's detectors, without those that cannot take the constellation or the size."""
    entries = checks.as_list(detectors)
    unsuited = [entry for entry in entries if resolver.unsuited(entry)]
    if unsuited:
        names = ", ".join(map(str, unsuited))
        _log.info("Leaving out %s, which cannot take %s", names, scenario.constellation.title)
    channel = scenario.description
    if KBest.name in entries and (channel["users"] or 0) > (channel["antennas"] or 0):
        _log.info("Leaving out %s, which takes no more users than antennas", KBest.name)
        unsuited.append(KBest.name)
    return [entry for entry in entries if entry not in unsuited]


def _prepare(
    config: Mapping[str, Any], scenario: Scenario, plan: Plan, resolver: Resolver
) -> Sweep:
    device = objects.device(config["device"])
    checks.flag("tune", config["tune"]), plan.link.budget(config, "tune")
    entries = resolver.all(
        checks.as_list(config["checkpoint"]) + checks.as_list(config["detectors"])
    )
    for entry in entries:
        _warn_of_mismatch(entry.label, entry.detector.trained_on, scenario.description)
    sweep = Sweep(scenario, entries, plan, device)
    sweep.warm_up()
    return sweep


def _tune(sweep: Sweep, config: Mapping[str, Any], earlier: Results | None) -> None:
    tunable = any(tuning.choices(entry, sweep.plan) for entry in sweep.entries)
    if not config["tune"]:
        if tunable and (
            sweep.plan.link.decodes or "file_fingerprint" in sweep.scenario.description
        ):
            _log.info("The baselines were not tuned for this link; add tune=true before publishing")
        return
    _log.info("Tuning on validation draws")
    sweep.entries = tuning.tuned(sweep, sweep.plan.link.budget(config, "tune"), earlier)
    for entry in sweep.entries:
        settings = tuning.settings_of(entry)
        if chosen := [f"{key}={settings[key]}" for key in tuning.choices(entry, sweep.plan)]:
            _log.info("  %s: %s", entry.label, " ".join(chosen))


def _warn_of_mismatch(
    label: str, trained: Mapping[str, Any] | None, used: Mapping[str, Any]
) -> None:
    if trained is None or trained["channel"]["kind"] in (
        "mixed",
        "mixed_slots",
    ):  # it is meant for any channel
        return
    # Loading has already warned of another constellation. Other drops count as the same channel.
    same = {key: used.get(key) for key in ("order", "constellation")}
    alike = ("seed", "drops", *["kind"] * ("file_fingerprint" in trained.keys() & used.keys()))
    same["channel"] = trained["channel"] | {k: v for k, v in used["channel"].items() if k in alike}
    changed = checks.differences(identity({**trained, **same}), identity(used))
    if changed:
        detail = f" ({'; '.join(changed)})" if title(trained) == title(used) else ""
        message = f"{label} was trained on {title(trained)}, and is used on {title(used)}{detail}"
        warnings.warn(message, MismatchWarning, stacklevel=2)


def _resume(sweep: Sweep, earlier: Results, output: Path) -> Results:
    now, earlier = Results.of(sweep), earlier.brought_forward(sweep.entries)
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
        _log.warning(
            "Warning: %s has changed, and is counted anew. Its old rows stay, as %r", label, kept
        )
    sweep.counts = dict(earlier.counts)
    return earlier


def _simulate(sweep: Sweep, earlier: Results | None, output: Path | None) -> None:
    """Run with a progress bar, saving the counts every few seconds and however it ends."""
    forecast, screen = Forecast(sweep), Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
    )
    shown = screen.is_terminal and global_state.may_draw_progress()
    with Progress(*columns, console=screen, transient=True, disable=not shown) as bar:
        task = bar.add_task("Sweeping", total=1)
        saved, logged, last = -_SAVE_EVERY, time.monotonic(), time.monotonic()
        try:
            for entry, point in sweep.steps():
                now = time.monotonic()
                share = forecast.advance(entry, point, now - last)
                where = f"{entry.label[-30:]:>30} at SNR {point.snr_db:5.4g} dB"
                bar.update(task, completed=share, description=where)
                if output and now - saved > _SAVE_EVERY:
                    Results.of(sweep, earlier).save(output)
                    saved = now
                if now - logged > _LOG_EVERY and not shown:
                    _log.info("%.0f%% done", 100 * share)
                    logged = now
                last = time.monotonic()
        except BaseException:
            if output:
                report.save_counts(Results.of(sweep, earlier), output)
            raise
