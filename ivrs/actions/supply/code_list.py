"""Adding kits to the code list."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import groupby

from phonenumbers import SUPPORTED_REGIONS
from sqlalchemy import func, select

from ivrs.actions.core.access import Actor, Can, admit
from ivrs.actions.core.audit import audit
from ivrs.actions.core.bulk import Changes, check_rows, seen_before
from ivrs.actions.core.gateway import Gateway, Work
from ivrs.actions.core.slices import Progress, changed_meanwhile, packed, write_slices
from ivrs.actions.setup.sites import all_sites
from ivrs.actions.setup.trials import seed_of
from ivrs.actions.supply.arm_names import names_an_arm
from ivrs.actions.supply.kit_events import create_kits
from ivrs.actions.supply.recalls import recalled_batches
from ivrs.errors import Conflict, Refusal
from ivrs.protocol import Protocol
from ivrs.protocol.answers import tidy
from ivrs.protocol.definition import RUN_IN_TYPE
from ivrs.protocol.resupply import counts_can_name_arms
from ivrs.store.kits import LOCATIONS, STATUSES, Kit
from ivrs.store.seals import kit_seal

ANY_SITE = "any"
MAX_BUFFER = 3650
KITS_IN_A_SLICE = 2000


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
    countries: str = ""  # that it is released for, such as "GB FR". Empty is all


@dataclass(frozen=True)
class Addition:
    """Kits that have been checked against the code list as it stood."""

    new: list[KitDetails]
    changes: Changes
    version: int
    sites: Mapping[str, int | None]
    last_id: int  # of the trial's kits
    hide_batches: bool


def add_kits(work: Work, actor: Actor, kits: Sequence[KitDetails]) -> Changes:
    """All of them or, raising BadRows, none. A kit that is in the list already stays as it is."""
    actor.require(Can.DESIGN)
    admit(work, actor)
    addition = check_kits(work, actor, kits)
    _store(work, actor, addition, addition.new)
    return addition.changes


def check_kits(work: Work, actor: Actor, kits: Sequence[KitDetails]) -> Addition:
    """It only reads, and raises BadRows."""
    actor.require(Can.DESIGN)
    protocol = work.protocol(actor.trial)
    if not protocol.has_kits:
        raise Conflict(
            "This trial has no kits: it is open, with no [kits] table, or its pharmacy prepares "
            "the dose."
        )
    sites = _site_ids(work, actor.trial)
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
    secret = [kit for kit in new if (part := protocol.holding(kit.arm)) and part.blinded]
    batches = Counter(batch for batch, _ in {(tidy(k.batch), k.arm) for k in secret} if batch)
    warnings = [*_warnings(protocol, new), *_lot_warnings(work, protocol, secret)]
    for batch in sorted(recalled_batches(work, actor.trial) & {tidy(kit.batch) for kit in new}):
        warnings.append(f'The batch "{batch}" has been recalled. Recall it again, for these kits.')
    return Addition(
        new=new,
        changes=Changes(len(new), 0, len(kits) - len(new), warnings),
        version=work.trial(actor.trial).version,
        sites=sites,
        last_id=_last_id(work, actor.trial),
        hide_batches=1 in batches.values(),
    )


def add_in_slices(
    gateway: Gateway,
    actor: Actor,
    addition: Addition,
    progress: Progress | None = None,
    remedy: str = "Import the same file again to finish.",
) -> None:
    """Store what `check_kits` found, in transactions of its own."""
    actor.require(Can.DESIGN)
    codes, last_id = {_as_heard(kit.code) for kit in addition.new}, addition.last_id
    with gateway.read() as work:
        slices = _slices(work, actor.trial, addition.new)

    def write(work: Work, kits: Sequence[KitDetails]) -> None:
        nonlocal last_id
        since = select(Kit.code).where(Kit.trial_id == actor.trial, Kit.id > last_id)
        sites = _site_ids(work, actor.trial)
        if any(_as_heard(code) in codes for code in work.session.scalars(since)) or any(
            sites.get(kit.site, 0) != addition.sites[kit.site] for kit in kits
        ):
            raise changed_meanwhile()
        _store(work, actor, addition, kits)
        last_id = _last_id(work, actor.trial)

    version = addition.version
    write_slices(gateway, actor, slices, write, version=version, progress=progress, remedy=remedy)


def _slices(work: Work, trial_id: str, kits: Sequence[KitDetails]) -> list[list[KitDetails]]:
    """A site's kits arrive together if they can. If not, each slice has the same share of every
    arm, in the order in which they will be given, so no arm is in stock before another."""
    seed = seed_of(work, trial_id).hex()
    kinds: dict[tuple[str, ...], list[tuple[int, str, KitDetails]]] = defaultdict(list)
    for kit in kits:
        shuffle = _shuffle(work, seed, kit.code.upper())
        kinds[kit.site, kit.arm, kit.type, kit.status].append((kit.block, shuffle, kit))
    shelves: dict[str, list[tuple[float, str, KitDetails]]] = defaultdict(list)
    for (site, *_), alike in kinds.items():
        for rank, (_block, shuffle, kit) in enumerate(sorted(alike, key=lambda each: each[:2])):
            shelves[site].append((rank / len(alike), shuffle, kit))
    in_order = (sorted(shelves[site], key=lambda each: each[:2]) for site in sorted(shelves))
    return packed(([kit for *_, kit in shelf] for shelf in in_order), KITS_IN_A_SLICE)


def _store(work: Work, actor: Actor, addition: Addition, kits: Sequence[KitDetails]) -> None:
    if not kits:
        return
    protocol, seed = work.protocol(actor.trial), seed_of(work, actor.trial).hex()
    # Ids follow the codes, so they keep nothing of the file's order.
    kits = sorted(kits, key=lambda kit: kit.code.upper())
    create_kits(work, actor, (_row(work, protocol, seed, k, addition.sites[k.site]) for k in kits))
    if addition.hide_batches:  # judged on the whole file, and in force from its first kit
        work.lock(actor.trial).hide_batches = True
    audit(work, actor, "add_kits", "code list", after={"kits": len(kits)})


def _site_ids(work: Work, trial_id: str) -> dict[str, int | None]:
    sites: dict[str, int | None] = {ANY_SITE: None, "": None}
    return sites | {site.identifier: site.id for site in all_sites(work, trial_id)}


def _last_id(work: Work, trial_id: str) -> int:
    return work.session.scalar(select(func.max(Kit.id)).where(Kit.trial_id == trial_id)) or 0


def _shuffle(work: Work, seed: str, code: str) -> str:
    return work.keys.digest("kit order", seed, code)[:16]


def _as_heard(code: str) -> str:
    return re.sub(r"[^A-Z0-9]", "", code.upper())


def _problems(protocol: Protocol, kit: KitDetails, sites: dict[str, int | None]) -> Iterator[str]:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9/-]{0,19}", kit.code):
        yield f'"{kit.code}" is not a kit code. Use up to 20 letters and digits.'
    if kit.arm not in protocol.contents:
        yield f'"{kit.arm}" is not an arm. Use {", ".join(protocol.contents)}.'
    elif not protocol.holding(kit.arm) and tidy(kit.type) not in ("", RUN_IN_TYPE):
        yield f'A run-in kit has the type "{RUN_IN_TYPE}". Clear its type.'
    try:
        read_countries(kit.countries)
    except Refusal as refused:
        yield str(refused)
    if not 0 <= kit.block < 10**9:
        yield "The block must be a whole number, of up to nine digits."
    if kit.site not in sites:
        yield f'There is no site "{kit.site}". Add the site first, and mind any leading zeros.'
    if kit.site and kit.location not in ("", "Site"):
        yield f"A kit with a site cannot also be at {kit.location}. Clear one of them."
    yield from detail_problems(kit.status, kit.location, kit.expiry, kit.buffer)
    if names_an_arm(protocol, f"{kit.code} {kit.type} {kit.batch} {kit.notes}"):
        yield "The code, type, batch or notes name an arm, and blinded people see those."


def read_countries(text: str) -> str | None:
    """As a kit stores them. None is every country."""
    codes = sorted(set(re.findall(r"[^\s,;]+", tidy(text).upper())))
    if codes in ([], [ANY_SITE.upper()]):
        return None
    for code in codes:
        if code not in SUPPORTED_REGIONS:
            raise Refusal(f'"{code}" is not a country code. Use ones such as GB, or "any".')
    return " ".join(codes)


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
    code, part = kit.code.upper(), protocol.holding(kit.arm)
    return {
        "trial_id": protocol.id,
        "code": code,
        "arm": kit.arm,
        "block": kit.block,
        "shuffle": _shuffle(work, seed, code),
        "seal": kit_seal(work.keys, protocol.id, code, kit.arm, kit.block),
        "type": (tidy(kit.type) or part.kits.type) if part else RUN_IN_TYPE,
        "countries": read_countries(kit.countries),
        "batch": tidy(kit.batch),
        "expiry": kit.expiry,
        "buffer": kit.buffer,
        "status": kit.status,
        "location": kit.location or ("Site" if kit.site else "Manufacturer"),
        "site_id": site_id,
        "notes": tidy(kit.notes),
        "subject_id": None,
        "reserved_for": None,
    }


def _lot_warnings(work: Work, protocol: Protocol, kits: Sequence[KitDetails]) -> Iterator[str]:
    """When the kits bring a further expiry date."""
    if not counts_can_name_arms(protocol) or protocol.pack_first:
        return
    dates = select(Kit.expiry).where(Kit.trial_id == protocol.id, Kit.arm.in_(protocol.products))
    known = set(work.session.scalars(dates.distinct())) - {None}
    added = {kit.expiry for kit in kits} - known - {None}
    if added and len(known | added) > 1:
        advice = "Let" if protocol.supply else "Add a [supply] table, and let"
        yield (
            "The ratio is unequal and the kits have more than one expiry date, so two lots on one "
            f"shelf could give arms away. {advice} the gateway choose each site's kits."
        )


def _warnings(protocol: Protocol, kits: Sequence[KitDetails]) -> Iterator[str]:
    """What the packs themselves give away cannot be hidden here, only pointed out."""
    if undated := sum(kit.expiry is None for kit in kits):
        yield f"{undated} kits have no expiry date, and will not be given until they have one."
    types = {RUN_IN_TYPE, *(kind for part in protocol.kitted for kind in part.largest_doses)}
    for kind in sorted({tidy(kit.type) for kit in kits} - types - {""}):
        yield f'The trial file asks for no kit of type "{kind}". Set type under [kits], or a rule.'
    for part in protocol.kitted:
        yield from _giveaways(part, [kit for kit in kits if kit.arm in part.products])


def _giveaways(protocol: Protocol, kits: Sequence[KitDetails]) -> Iterator[str]:
    if len(kits) < 4 * len(protocol.products) or not protocol.blinded:
        return
    runs = sum(1 for _ in groupby(kit.arm for kit in sorted(kits, key=lambda kit: kit.code)))
    if runs <= len(protocol.products):
        yield "The codes are in order of arm, so a code gives its arm away. Ask for random codes."
    for name in ("batch", "expiry"):
        arms = defaultdict(set)
        for kit in kits:
            arms[getattr(kit, name)].add(kit.arm)
        if 1 < len(arms) < len(kits) and all(len(each) == 1 for each in arms.values()):
            yield f"Each {name} holds one arm only, which blinded people could notice."
