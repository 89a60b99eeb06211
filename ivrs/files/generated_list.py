"""A prepared list made by a trial file's method, with a record from which it can be made again."""

import hmac
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import engine
from engine.parts import Balancing
from engine.saving import design_to_dict
from ivrs.errors import Refusal
from ivrs.files.delimited import csv_chunks
from ivrs.protocol import Protocol

MOST_SLOTS = 200_000
_CAN_LIST = "blocks, big_stick, maximal, block_urn, mass_urn, urn or simple"
_OPTIONS = {"site": "--site", "country": "--country"}


@dataclass(frozen=True)
class GeneratedList:
    design: engine.Design
    levels: Mapping[str, Sequence[str]]
    slots: int
    """In each stratum."""
    seed: str

    @property
    def strata(self) -> int:
        return prod(map(len, self.levels.values()))

    def csv(self) -> bytes:
        # By the slots' numbers, the import can tell if the rows have since been sorted.
        numbered = "position" if "slot" in map(str.casefold, self.levels) else "slot"
        return b"".join(csv_chunks([*self.levels, numbered, "arm"], self._rows(), mark=True))

    def record(self) -> dict[str, Any]:
        return {
            "algorithm": engine.ALGORITHM,
            "seed": self.seed,
            "slots": self.slots,
            "levels": dict(self.levels),
            "design": design_to_dict(self.design),
        }

    def _rows(self) -> Iterator[tuple[str, ...]]:
        """Each stratum has its own draws, so more slots or sites leave the earlier rows alone."""
        for stratum in product(*self.levels.values()):
            name = json.dumps(stratum, separators=(",", ":"), ensure_ascii=False)
            seed = hmac.digest(self.seed.encode(), f"list {name}".encode(), "sha256")
            trial = engine.Randomiser(self.design, seed)
            levels = dict(zip(self.levels, stratum, strict=True))
            for slot in range(1, self.slots + 1):
                yield *stratum, str(slot), trial.allocate(levels).arm


def generated_list(
    part: Protocol, slots: int, seed: str, places: Mapping[str, Sequence[str]]
) -> GeneratedList:
    """`places` has the sites and the countries, which a trial file does not list."""
    _require_listable(part)
    for place, names in places.items():
        if names and not part.factor(place):
            raise Refusal(f"{place} is not a factor of this design. Leave out {_OPTIONS[place]}.")
    levels = {}
    for factor in part.design.factors:
        levels[factor.name] = factor.levels or tuple(dict.fromkeys(places[factor.name]))
        if not levels[factor.name]:
            option = _OPTIONS[factor.name]
            raise Refusal(f"Each {factor.name} needs its own strata. Name them, with {option}.")
    made = GeneratedList(part.design, levels, slots, seed)
    if made.strata * slots > MOST_SLOTS:
        raise Refusal(
            f"{slots:,} slots in each of {made.strata:,} strata is more than the {MOST_SLOTS:,} "
            "that one list can have. Lower --slots: a list can be extended later."
        )
    return made


def _require_listable(part: Protocol) -> None:
    method = part.design.method
    if isinstance(method, Balancing):
        raise Refusal(
            f'kind = "{part.method.kind}" needs the patients: each arm depends on who has come '
            f"before, so no list can be made. Use {_CAN_LIST}."
        )
    if isinstance(method, engine.PreparedList):
        raise Refusal(
            'kind = "list" does not say how the list is made. Give a copy of the file whose '
            f"[method] is {_CAN_LIST}."
        )
    if part.ratios or any(arm.only_if and not arm.closed for arm in part.arms):
        raise Refusal(
            "This design needs the patients: their arms or ratios depend on their answers, so no "
            "list can be made. Let the gateway draw each allocation."
        )
