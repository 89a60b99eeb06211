"""The menu, which offers each person the pages that they may open."""

from dataclasses import dataclass

from flask import request, url_for

from ivrs.actions.core.access import Actor, Can
from ivrs.protocol import Protocol
from ivrs.protocol.designs import is_adaptive

NEEDS: dict[str, tuple[Can, ...]] = {}
"""For each of a trial's pages, the permissions of which one opens it. Filled as routes are made."""

_GROUPS = (
    {"overview": "Overview", "screening": "Screening", "randomise": "Randomise"}
    | {
        "subjects": "Randomisations",
        "queries": "Queries",
        "code_breaks": "Code-breaks",
        "safety": "Safety reports",
    },
    {"calls": "Calls and texts", "messages": "Messages", "supply": "Supply", "kits": "Code list"},
    {"reports": "Reports", "downloads": "Downloads", "uploads": "Uploads", "audit": "Audit trail"},
    {"sites": "Sites", "people": "People", "specification": "Specification"}
    | {
        "ratios": "Ratios",
        "settings": "Settings",
        "script": "Call script",
        "profile": "My profile",
    },
)


@dataclass(frozen=True)
class Item:
    title: str
    address: str
    current: bool


def opens(actor: Actor, name: str) -> bool:
    return not NEEDS[name] or any(map(actor.can, NEEDS[name]))


def menu(actor: Actor, protocol: Protocol, *, closed: bool = False) -> list[list[Item]]:
    path = request.script_root + request.path
    groups, applies = [], dict.fromkeys(("supply", "kits"), protocol.has_kits)
    applies |= {"code_breaks": protocol.has_blind, "screening": protocol.screening is not None}
    applies["script"] = protocol.phone is not None
    applies["randomise"] = not closed
    applies["ratios"] = not closed and any(map(is_adaptive, protocol.parts.values()))
    for group in _GROUPS:
        items = []
        for name, title in group.items():
            if name in NEEDS and opens(actor, name) and applies.get(name, True):
                address = url_for(f".{name}")
                items.append(Item(title, address, f"{path}/".startswith(f"{address}/")))
        groups.append(items)
    return [items for items in groups if items]
