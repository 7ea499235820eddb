"""Keeping a model's constructor arguments, so that a checkpoint can build it again."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from unfolded_vmbp.constellations.psk import PSK


def recording(constructor: Callable[..., None]) -> Callable[..., None]:
    """``constructor``, which then also sets ``arguments``, defaults included."""
    signature = inspect.signature(constructor)

    @wraps(constructor)
    def construct(self: Any, *args: Any, **kwargs: Any) -> None:
        constructor(self, *args, **kwargs)
        bound = signature.bind(self, *args, **kwargs)
        bound.apply_defaults()
        record: dict[str, Any] = {}
        for name, value in list(bound.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_POSITIONAL:
                # The constructor that they were passed on to knows their names.
                record |= getattr(self, "arguments", {}) if value else {}
            else:
                record |= value if kind is inspect.Parameter.VAR_KEYWORD else {name: value}
        if (points := getattr(self, "sent_constellation", None)) is None:
            return
        if "order" in record:
            record["order"] = points.order
        # PSK is recorded by its order alone, as in files of format 1.
        if "constellation" in record and isinstance(points, PSK) and "order" in record:
            del record["constellation"]
        elif "constellation" in record:
            record["constellation"] = points.description
        unused = getattr(self, "_unused_arguments", ())
        self.arguments = {key: value for key, value in record.items() if key not in unused}

    return construct
