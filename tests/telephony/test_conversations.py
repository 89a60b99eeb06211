"""Replays each file of docs/conversations through signed webhooks. Its README has the format."""

import textwrap
from datetime import UTC, datetime
from pathlib import Path

import pytest
from defusedxml.ElementTree import fromstring

from tests.world import every_carrier, mobile_of

ROOT = Path(__file__).parents[2]
FILES = sorted((ROOT / "docs" / "conversations").glob("*.txt"))
SILENCE = "(silence)"


def wrapped(mark, words):
    indents = {"initial_indent": mark, "subsequent_indent": mark}
    return textwrap.wrap(words, 96, break_on_hyphens=False, break_long_words=False, **indents)


def heard(call):
    response = fromstring(call.twiml)
    told, asked = (
        " ".join(say.text for say in response.findall(path)) for path in ("Say", "Gather/Say")
    )
    return [*wrapped("  ! ", told), *wrapped("    ", asked)]


def replay(world, lines):
    """The file as it would be if the gateway wrote its own lines."""
    settings, call, number = [], None, None
    for line in (line for line in lines if not line.startswith("  ")):
        yield line
        opening, _, rest = line.partition(" ")
        if opening == "Setting:":
            settings.append(rest)
        elif opening == "Trial:":
            world.set_up("\n".join([*settings, (ROOT / rest).read_text()]))
            if world.protocol.has_kits:
                world.stock()
        elif opening in ("Call", "Texts"):
            number = rest.split()[1]
            call = world.dial(mobile_of(number)) if opening == "Call" else None
            yield from heard(call) if call else ()
        elif opening == "Hangs":
            call.hang_up()
        elif opening == ">" and call:
            call.press(rest.replace(SILENCE, ""))
            yield from heard(call)
        elif opening == ">":
            yield from wrapped("    ", world.text(rest.replace(" ⏎ ", "\n"), number))
        else:
            assert opening in ("", "#"), f"This is no line of a conversation: {line}"


def test_the_index_names_every_conversation():
    index = (ROOT / "docs" / "conversations" / "README.md").read_text()
    assert FILES and [path.name for path in FILES if f"({path.name})" not in index] == []


@every_carrier
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_the_conversation_goes_as_it_is_written(world, path, tmp_path):
    world.gateway.clock = lambda: datetime(2031, 3, 3, 10, 30, tzinfo=UTC)
    written = path.read_text().splitlines()
    replayed = list(replay(world, written))
    (tmp_path / path.name).write_text("\n".join(replayed) + "\n")
    assert replayed == written, f"If the change is meant, copy {tmp_path / path.name} over it."
    assert world.problems() == []
