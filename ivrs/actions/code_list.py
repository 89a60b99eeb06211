"""Adding kits to the code list, and showing the list without betraying an arm."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import groupby
from typing import Any

from sqlalchemy import Select, func, insert, select

from ivrs.actions.access import Actor, Can
from ivrs.actions.audit import audit
from ivrs.actions.batches import Changes, check_rows, seen_before
from ivrs.actions.gateway import Work
from ivrs.actions.sites import all_sites
from ivrs.actions.stock import last_day
from ivrs.actions.trials import seed_of
from ivrs.errors import Conflict
from ivrs.protocol import Protocol
from ivrs.protocol.answers import tidy
from ivrs.store.installation import Fact
from ivrs.store.keys import Keys
from ivrs.store.kits import LOCATIONS, STATUSES, Kit
from ivrs.store.sites import Site
from ivrs.store.subjects import Subject

ANY_SITE = "any"
MAX_BUFFER = 3650

_BY_ARM = "batches follow arms "
_BATCH = 2000  # rows in one insert, which takes kilobytes of memory for each


@dataclass(frozen=True)
class KitDetails:
    """With a site, or ANY_SITE, a kit is at that site. Without, it is with the manufacturer."""

    code: str
    arm: str
    block: int = 1
    expiry: date | None = None
    site: str = ""
    type: str = ""
    batch: str = ""
    buffer: int = 0
    status: str = "New"
    location: str = ""
    notes: str = ""


def add_kits(work: Work, actor: Actor, kits: Sequence[KitDetails]) -> Changes:
    """All of them or, raising BadRows, none. A kit that is in the list already stays as it is."""
    actor.require(Can.DESIGN)
    work.lock(actor.trial)
    protocol = work.protocol(actor.trial)
    if not protocol.uses_kits:
        raise Conflict("This trial has no kits: it is open, or its pharmacy prepares the dose.")
    sites: dict[str, int | None] = {ANY_SITE: None, "": None}
    sites |= {site.identifier: site.id for site in all_sites(work, actor.trial)}
    stored = select(Kit.code, Kit.arm, Kit.block).filter_by(trial_id=actor.trial)
    known = {_as_heard(code): (code, arm, n) for code, arm, n in work.session.execute(stored)}
    seen: set[str] = set()

    def problems(kit: KitDetails) -> Iterator[str]:
        yield from _problems(protocol, kit, sites)
        heard, same = _as_heard(kit.code), (kit.code.upper(), kit.arm, kit.block)
        if seen_before(seen, heard):
            yield f'Kit "{kit.code}" is given twice. Each code must be unique.'
        elif known.get(heard, same) != same:
            yield f'Kit "{kit.code}" is in the list already, with another arm, block or spelling.'

    check_rows(kits, problems)
    new = [kit for kit in kits if _as_heard(kit.code) not in known]
    if new:
        seed = seed_of(work, actor.trial).hex()
        # Ids follow the codes, so they keep nothing of the file's order.
        new.sort(key=lambda kit: kit.code.upper())
        for start in range(0, len(new), _BATCH):
            batch = new[start : start + _BATCH]
            rows = [_row(work, protocol, seed, kit, sites[kit.site]) for kit in batch]
            work.session.execute(insert(Kit).execution_options(render_nulls=True), rows)
        _note_batches(work, actor.trial, new)
        audit(work, actor, "add_kits", "code list", after={"kits": len(new)})
    return Changes(len(new), 0, len(kits) - len(new), list(_warnings(protocol, new)))


def _as_heard(code: str) -> str:
    return re.sub(r"[^A-Z0-9]", "", code.upper())


def _problems(protocol: Protocol, kit: KitDetails, sites: dict[str, int | None]) -> Iterator[str]:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9/-]{0,19}", kit.code):
        yield f'"{kit.code}" is not a kit code. Use up to 20 letters and digits.'
    if kit.arm not in protocol.arm_names:
        yield f'"{kit.arm}" is not an arm. Use {", ".join(protocol.arm_names)}.'
    if not 0 <= kit.block < 10**9:
        yield "The block must be a whole number, of up to nine digits."
    if kit.site not in sites:
        yield f'There is no site "{kit.site}". Add the site first, and mind any leading zeros.'
    if kit.site and kit.location not in ("", "Site"):
        yield f"A kit with a site cannot also be at {kit.location}. Clear one of them."
    yield from detail_problems(kit.status, kit.location, kit.expiry, kit.buffer)
    shown = f"{kit.code} {kit.type} {kit.batch} {kit.notes}"
    for arm in protocol.arm_names:
        if len(arm) > 3 and re.search(rf"\b{re.escape(arm)}\b", shown, re.IGNORECASE):
            yield "The code, type, batch or notes name an arm, and blinded people see those."


def detail_problems(
    status: str | None, location: str | None, expiry: date | None, buffer: int | None
) -> Iterator[str]:
    """The rules that hold for a new kit and for a changed one alike."""
    if status is not None and status not in STATUSES:
        yield f'"{status}" is not a status. Use {", ".join(STATUSES)}.'
    if location and location not in LOCATIONS:
        yield f'"{location}" is not a location. Use {", ".join(LOCATIONS)}.'
    if expiry is not None and not 1990 <= expiry.year <= 2200:
        yield f"{expiry} is not a likely expiry date. Check its year."
    if buffer is not None and not 0 <= buffer <= MAX_BUFFER:
        yield f"The buffer must be from 0 to {MAX_BUFFER} days."


def _row(
    work: Work, protocol: Protocol, seed: str, kit: KitDetails, site_id: int | None
) -> dict[str, object]:
    code = kit.code.upper()
    return {
        "trial_id": protocol.id,
        "code": code,
        "arm": kit.arm,
        "block": kit.block,
        "shuffle": work.keys.digest("kit order", seed, code)[:16],
        "seal": kit_seal(work.keys, protocol.id, code, kit.arm, kit.block),
        "type": tidy(kit.type) or protocol.kits.type,
        "batch": tidy(kit.batch),
        "expiry": kit.expiry,
        "buffer": kit.buffer,
        "last_day": last_day(kit.expiry, kit.buffer),
        "status": kit.status,
        "location": kit.location or ("Site" if kit.site else "Manufacturer"),
        "site_id": site_id,
        "notes": tidy(kit.notes),
        "updated_at": work.now,
    }


def kit_seal(keys: Keys, trial_id: str, code: str, arm: str, block: int) -> str:
    return keys.digest("kit", trial_id, code, arm, block)[:32]


def _warnings(protocol: Protocol, kits: Sequence[KitDetails]) -> Iterator[str]:
    """What the packs themselves give away cannot be hidden here, only pointed out."""
    if undated := sum(kit.expiry is None for kit in kits):
        yield f"{undated} kits have no expiry date, and will not be given until they have one."
    types = {protocol.kits.type, *(rule.type for rule in protocol.kits.rules)}
    for kind in sorted({tidy(kit.type) for kit in kits} - types - {""}):
        yield f'The trial file asks for no kit of type "{kind}". Set type under [kits], or a rule.'
    if len(kits) < 4 * len(protocol.arm_names):
        return
    runs = sum(1 for _ in groupby(kit.arm for kit in sorted(kits, key=lambda kit: kit.code)))
    if runs <= len(protocol.arm_names):
        yield "The codes are in order of arm, so a code gives its arm away. Ask for random codes."
    for name in ("batch", "expiry"):
        arms = defaultdict(set)
        for kit in kits:
            arms[getattr(kit, name)].add(kit.arm)
        if 1 < len(arms) < len(kits) and all(len(each) == 1 for each in arms.values()):
            yield f"Each {name} holds one arm only, which blinded people could notice."


def code_list(actor: Actor) -> Select[Kit]:
    """The trial's kits in the order of their codes, the only order fit for the blinded."""
    actor.require(Can.OVERSEE)
    return select(Kit).where(Kit.trial_id == actor.trial).order_by(Kit.code)


def kit_rows(work: Work, actor: Actor) -> Select[*tuple[Any, ...]]:
    """The code list with only those columns that the actor may see."""
    secrets, k = actor.can(Can.DESIGN), Kit
    columns: list[Any] = [k.code, k.type, k.expiry, k.last_day, k.status, k.location, k.notes]
    columns += [Site.name.label("site"), Subject.identifier.label("subject"), Subject.number]
    columns += [k.block] * shows_blocks(work, actor) + [k.arm] * secrets
    columns += [k.batch] * (secrets or not batches_follow_arms(work, actor.trial))
    query = code_list(actor).with_only_columns(*columns).outerjoin(Site, Site.id == k.site_id)
    return query.outerjoin(Subject, Subject.id == k.subject_id)


def batches_follow_arms(work: Work, trial_id: str) -> bool:
    """Active and placebo are often made as separate batches, which would sort every subject.

    It is settled as kits are added. If it followed later edits, an administrator could put two
    kits in a batch of their own, and learn from the answer whether they share an arm.
    """
    return work.session.get(Fact, _BY_ARM + trial_id) is not None


def _note_batches(work: Work, trial_id: str, kits: Sequence[KitDetails]) -> None:
    pairs = {(tidy(kit.batch), kit.arm) for kit in kits}
    if 1 in Counter(batch for batch, _ in pairs if batch).values():
        work.session.merge(Fact(name=_BY_ARM + trial_id, value="yes"))


def shows_blocks(work: Work, actor: Actor) -> bool:
    """Whether the actor may see kit blocks, or choose kits by them.

    Kits that share a block say something about each other, so the blinded see blocks only if
    the trial file allows it and every block is balanced to the ratio.
    """
    return actor.can(Can.DESIGN) or blocks_are_public(work, actor.trial)


def blocks_are_public(work: Work, trial_id: str) -> bool:
    protocol = work.protocol(trial_id)
    if not protocol.kits.show_blocks:
        return False
    counts = select(Kit.block, Kit.arm, func.count()).filter_by(trial_id=trial_id)
    blocks: dict[int, Counter[str]] = defaultdict(Counter)
    for block, arm, count in work.session.execute(counts.group_by(Kit.block, Kit.arm)):
        blocks[block][arm] = count
    return all(
        len({held[arm.name] / arm.ratio for arm in protocol.design.arms}) == 1
        for held in blocks.values()
    )
