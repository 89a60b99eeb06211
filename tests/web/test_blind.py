"""Swap which arm is which, and all that a blinded person can read or download is the same."""

import io
import re
import zipfile

import time_machine

from ivrs.actions.oversight.reports import REPORTS
from ivrs.actions.supply.code_list import KitDetails, add_kits
from ivrs.files.exports import EXPORTS, FORMATS
from ivrs.store.calls import Call
from ivrs.store.kits import Kit
from notifications.tables import Message
from tests.web.story import example, routes, ship_and_screen, tell
from tests.web.visitors import (
    ADMIN,
    DESIGNATED,
    INVESTIGATOR,
    MONITOR,
    PHARMACIST,
    STATISTICIAN,
    UNBLINDER,
    review,
    visitor,
)
from tests.world import BLIND

SWAPPED = BLIND.replace("Verumab", "?").replace("Placebo", "Verumab").replace('?" }', 'Placebo" }')
KNOWN = """
    / /sign-in /password/forgotten /password/new /account /account/two-step /static/<path:filename>
    overview profile randomise randomise/manual script specification settings settings/keys audit
    subjects subjects/<id:number> subjects/<id:number>/result subjects/<id:number>/correct
    subjects/<id:number>/error subjects/<id:number>/kit subjects/<id:number>/unblind
    subjects/<id:number>/change subjects/<id:number>/query queries queries/<id:number>
    subjects/<id:number>/safety safety /acknowledge/<code> code-breaks code-breaks/kit
    code-breaks/<id:unblinding_id> code-breaks/card code-breaks/drill
    calls calls/<id:call_id> messages
    messages/<id:message_id> kits reports reports/<name> reports/<name>/csv reports/evidence
    reports/simulation downloads downloads/<name> uploads uploads/<name> sites sites/new
    sites/<identifier>/edit people people/new people/<number> people/<number>/pin
    supply supply/order supply/shipments supply/shipments/<id:number> supply/log/<site>
    subjects/<id:number>/randomise subjects/<id:number>/manual ratios
    supply/batches screening screening/<id:screening_id>
list/withdraw
"""
RULES = ["", *KNOWN.split()]
# A secret would show in the order of a list, or in which rows a search finds.
PROBES = [
    f"{path}?{query}"
    for path in ("subjects", "kits")
    for query in ("sort=arm", "sort=-block", "sort=batch", "q=Placebo", "block=2", "q=LOT0")
]
# These come from chance alone, bar a workbook's checksum, which covers the times of its parts.
RANDOM = re.compile(
    rb'name="(csrf_token|once|secret)" value="[^"]*"|<code>[A-Z2-7]{32}'
    rb'|<svg [^>]*class="segno".*</svg>|\b[0-9a-f]{64}  \w+\.xlsx'
)


def content(data):
    if not data.startswith(b"PK"):
        return RANDOM.sub(b"", data)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return b"".join(name.encode() + content(archive.read(name)) for name in archive.namelist())


def everything_seen(world, text):
    tell(world, text)
    lots = [
        KitDetails(f"L{k}", arm, batch=f"LOT{k}") for k, arm in enumerate(world.protocol.arm_names)
    ]
    world.do(None, add_kits, lots)
    ada, ines = visitor(world, ADMIN), visitor(world, INVESTIGATOR)
    pages = [review(ines, "1900").confirm(step="confirm"), review(ines, "1001")]
    pages += [ines.get("subjects/2/kit").confirm(reason="Visit", count=n) for n in ("9", "1")]
    to = {"recipient": "other", "name": "Dr Bell", "email": "bell@example.org"}
    pages.append(ada.get("subjects/2/unblind").confirm(**to, reason="Collapse"))
    pages.append(ada.get("code-breaks/kit?kit=A01X5").confirm(**to, reason="Found"))
    pages.append(pages[-1].confirm(**to | {"name": "Dr Cole"}))
    opened = {"kit": "E01X4", "at": "2031-08-01T03:00", "told": "Dr Bell", "reason": "Outage"}
    pages += [ada.get("code-breaks/card").confirm(**opened), ada.get("code-breaks/drill").submit()]
    assert [page.status for page in pages[-5:]] == [200] * 5
    moving = ada.get("subjects/2/change?to=transfer")
    pages += [moving, moving.confirm(site="03", reason="Moved")]
    pages += [ada.get("kits").submit(all="yes", status="New"), ada.get("audit").submit()]
    pages.append(ada.post("kits", {"codes": "L1", "batch": "X", "step": "confirm"} | ada.csrf))
    ship_and_screen(world, text)
    pages.append(ines.get("supply/shipments/1?to=receive").confirm(kit_W2="damaged"))
    pages.append(ada.get("supply/order").submit(site="02"))
    pages.append(ines.get("supply/log/01").confirm(codes="W1", what="returned", reason="Spare"))

    paths = [*(example(world, rule) for rule in RULES), *PROBES]
    paths += [f"calls/{call.id}" for call in world.rows(Call)[1:]]
    paths += [f"subjects/{n}{page}" for n in range(2, 7) for page in ("", "/result")]
    paths += [f"messages/{message.id}" for message in world.rows(Message)]
    paths += [f"reports/{name}{file}" for name in REPORTS for file in ("", "/csv")]
    paths += [f"downloads/{name}{ask}" for name in EXPORTS for ask in ("", "?unblinded=yes")]
    paths += [f"downloads/all?format={each}" for each in FORMATS if each != "csv"]
    pages += map(ada.get, paths)
    for reader in (ines, *(visitor(world, each) for each in (UNBLINDER, DESIGNATED, MONITOR))):
        pages += (reader.get(example(world, rule)) for rule in RULES)
    assert not [page.path for page in pages if page.status >= 500]
    return [
        (re.sub(r"\d{14}", "", page.path), page.status, content(page.response.data))
        for page in pages
    ]


def test_every_page_is_one_that_the_swap_looks_at(world):
    assert {rule for method, rule in routes(world) if method == "GET"} == set(RULES)


def test_swapping_the_arms_changes_no_page_or_download_of_the_blinded(make_world):
    worlds = make_world(), make_world()
    with time_machine.travel("2031-08-03", tick=False):  # workbooks and Stata files are dated
        one, other = map(everything_seen, worlds, (BLIND, SWAPPED))
    for first, second in zip(one, other, strict=True):
        assert first == second
        if not first[0].endswith("specification") and "q=Placebo" not in first[0]:
            assert not re.search(rb"Verumab|Placebo|LOT1", first[2]), first[0]

    # The comparison can tell: every subject's arm differs, and the unblinded see that.
    assert all(a.arm != b.arm for a, b in zip(*(w.subjects() for w in worlds), strict=True))
    for number, path in ((PHARMACIST, "subjects/1"), (STATISTICIAN, "kits?sort=arm")):
        assert len({content(visitor(w, number).get(path).response.data) for w in worlds}) == 2


def test_kit_blocks_are_shown_only_if_the_trial_file_allows_it(story):
    ada = visitor(story, ADMIN)
    by_code = ada.get("kits").rows
    assert "Block" not in ada.get("kits").text
    assert ada.get("kits?block=2").rows == ada.get("kits?sort=block").rows == by_code
    story.load(BLIND + "[kits]\nshow_blocks = true\n", "Kits are shipped by block")
    assert [row[1] for row in ada.get("kits?block=2&site=01").rows] == ["C01X2", "D01X2"]


def test_putting_two_kits_in_a_batch_does_not_tell_whether_they_share_an_arm(story):
    ada, kits = visitor(story, ADMIN), story.rows(Kit, status="New")
    same = [kit.code for kit in kits if kit.arm == "Placebo"][:2]
    ada.get("kits").submit(code=same, batch="Mine").submit(reason="")
    assert [row[1] for row in ada.get("kits?q=Mine").rows] == same
    assert ada.get("downloads/kits").html.count("Mine") == 2
