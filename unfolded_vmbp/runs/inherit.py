"""The defaults of ``evaluate checkpoint=X``: X's scenario, its baselines, and X untrained."""

from collections.abc import Sequence

import numpy as np
from hydra.errors import MissingConfigException

from unfolded_vmbp import checkpoint, checks, registry
from unfolded_vmbp.channels.scenario import identity
from unfolded_vmbp.links import kinds
from unfolded_vmbp.runs import configs, precedence
from unfolded_vmbp.runs.configs import Config

_FOR_RECEIVERS = "pusch_uma"


def from_checkpoint(config: Config, overrides: Sequence[str]) -> Config:
    """``config`` on its first checkpoint's scenario, unless ``overrides`` say otherwise."""
    keys = precedence.typed_keys(overrides)
    entries = checks.as_list(config["checkpoint"])
    sources = [str(e.get("name") if isinstance(e, dict) else e) for e in entries]
    if not sources:
        return config
    records = [checkpoint.read(checkpoint.locate(source)) for source in sources]
    if records[0]["detector"] in registry.RECEIVERS and not keys & {"experiment", "link"}:
        # Its training slots are no link to sweep.
        own = configs.compose("evaluate", [f"experiment={_FOR_RECEIVERS}", *overrides])
        config = configs.plain(own) | {"output_dir": config["output_dir"]}
    elif kinds.kind_of(config).scenario(config):
        pass  # the link's own keys say what is sent, and over which channel
    elif "experiment" not in keys and records[0]["scenario"] and records[0]["training"]:
        config = _on_its_scenario(config, records[0], overrides, keys)
    elif not precedence.decided(keys) & {"experiment", "constellation"}:
        saved = records[0]["arguments"]  # it was not trained here, and knows no channel
        config = config | {key: saved.get(key) for key in ("order", "constellation")}
    if "detectors" not in keys:
        detectors = checks.as_list(config["detectors"])
        for source, record in zip(sources, records, strict=True):
            name = "cascade" if source.endswith("/cascade") else record["detector"]
            twin, ambiguous = f"untrained:{source}", name in detectors or len(sources) > 1
            detectors.append({"name": twin, "label": twin if ambiguous else name})
        config = config | {"detectors": detectors, "default_detectors": detectors}
    return config


def _on_its_scenario(
    config: Config, record: Config, overrides: Sequence[str], keys: set[str]
) -> Config:
    trained, training = record["scenario"], record["training"]
    try:
        own = configs.plain(
            configs.compose("evaluate", [f"experiment={training['experiment']}", *overrides])
        )
    except MissingConfigException:  # a user's experiment that is not on this search path
        own = config
    inherited = {"order": trained["order"], "constellation": trained.get("constellation")}
    if "channel" not in keys:
        changed = {key: own["channel"][key] for key in own["channel"] if f"channel.{key}" in keys}
        inherited |= {key: trained[key] for key in ("antennas", "users")}
        changed |= {"seed": own["seed"]} if "seed" in trained["channel"].keys() - changed else {}
        inherited["channel"] = trained["channel"] | changed
    if identity(own) != identity(own | inherited):
        # The experiment's SNRs and checkpoints are for another link.
        inherited["detectors"] = [
            entry
            for entry in checks.as_list(own["detectors"])
            if "/" not in str(entry).removeprefix("general/")
        ]
        low, high = training["snr_db"]
        snrs = np.unique(np.linspace(low, high, 7).round(1)).tolist()
        inherited |= {"snr_db": snrs, "ebno_db": None, "iteration_snr_db": snrs[len(snrs) * 2 // 3]}
        if kinds.kind_of(own).decodes:
            del inherited["iteration_snr_db"]
    if training["csi_error_var"][1] and not any(checks.as_list(own["csi_error_var"])):
        inherited |= {key: sorted(set(training[key])) for key in ("csi_error_var", "block_length")}
    decided = precedence.decided(keys)
    kept = {key: value for key, value in inherited.items() if key not in decided}
    return own | kept | {"output_dir": config["output_dir"]}
