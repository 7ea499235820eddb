"""Links by name, from a config or from stored results."""

from collections.abc import Mapping
from typing import Any

from unfolded_vmbp import checks
from unfolded_vmbp.links.base import Link
from unfolded_vmbp.links.coded import CodedLink
from unfolded_vmbp.links.pusch.link import PuschLink
from unfolded_vmbp.links.uncoded import UncodedLink

LINKS: dict[str, type[Link]] = {link.name: link for link in (UncodedLink, CodedLink, PuschLink)}


def kind_of(config: Mapping[str, Any]) -> type[Link]:
    """The class that a sweep's key ``link`` names."""
    return LINKS[checks.choice("link", config.get("link", "uncoded"), LINKS)]


def link_of(config: Mapping[str, Any]) -> Link:
    """The link that a sweep's config describes."""
    return kind_of(config).from_config(config)


def take_link(stored: dict[str, Any]) -> Link:
    """The link of stored results. Its field is taken out of ``stored``."""
    for link in LINKS.values():
        if link.stored_as and (record := stored.pop(link.stored_as, None)):
            return link.from_record(record)
    return UncodedLink()


def fields_of(link: Link) -> dict[str, Any]:
    """The fields of ``results.json`` that describe ``link``."""
    return {link.stored_as: link.record} if link.stored_as else {}
