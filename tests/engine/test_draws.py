"""Draws are pinned: if one of these fails, stored trials can no longer be re-derived."""

import hashlib
import hmac
import json
from collections import Counter
from dataclasses import replace

import pytest

from engine import (
    Blocks,
    EngineError,
    Randomiser,
    Simple,
    decide,
    force,
    keyed_draw,
    knuth_draw,
    manual,
)
from tests.engine.designs import (
    FIRST_METHODS,
    LATER_METHODS,
    SEED,
    WOMAN,
    design,
    subjects,
)


def test_a_draw_is_the_first_53_bits_of_the_keyed_hash():
    # printf arm:1 | openssl dgst -sha256 -mac HMAC -macopt hexkey:000102...1f
    assert keyed_draw(SEED, "arm", 1) == (0x3CB4CEE1F3727953 >> 11) / 2**53
    digest = hmac.new(b"key", b"block size:77", hashlib.sha256).hexdigest()
    assert keyed_draw(b"key", "block size", 77) == (int(digest[:16], 16) >> 11) / 2**53


@pytest.mark.parametrize("seed", [b"", "text", None])
def test_a_missing_seed_is_refused(seed):
    with pytest.raises(EngineError, match="seed must be bytes"):
        keyed_draw(seed, "arm", 1)


def test_knuths_generator_gives_its_usual_first_numbers():
    assert (knuth_draw(42), knuth_draw(0)) == (0.6681064659115423, 0.7262432699679598)


def test_knuths_generator_is_seeded_from_the_keyed_stream_and_is_uniform():
    randomiser = Randomiser(design(method=Simple("knuth")), SEED)
    made = [randomiser.allocate(WOMAN) for _ in range(2000)]
    assert all(each.draw == knuth_draw(each.generator_seed) for each in made[:20])
    assert made[0].generator_seed == int(keyed_draw(SEED, "arm", 1) * 161_803_398)
    tenths = Counter(int(each.draw * 10) for each in made)
    assert sum((tenths[tenth] - 200) ** 2 / 200 for tenth in range(10)) < 21.7  # χ², 9 d.f., 1%


@pytest.mark.parametrize(
    ("trial", "arms"),
    [
        (design((2, 1, 1)), "AABCACABCBAABCBAAACACABACBAAAA"),
        (design((2, 1, 1), unequal="divide", generator="knuth"), "ACBCAABABACABCBBBAACAAACABCBAA"),
        (design((1, 1), Blocks((2, 4))), "AABBABABBABBAABAABBABABBAABAAB"),
        (design((2, 1), Simple()), "AAABABAABBABBBBAAAAABAABBBBAAA"),
    ],
)
def test_a_seed_gives_the_sequence_that_it_always_has(trial, arms):
    randomiser = Randomiser(trial, SEED)
    assert "".join(randomiser.allocate(WOMAN).arm for _ in range(30)) == arms


def test_manual_and_forced_allocations_draw_the_virtual_arms_that_they_always_have():
    trial = design((1, 4))
    assert [manual(trial, WOMAN, "B", SEED, n).virtual_arm for n in range(1, 9)] == [
        5,
        5,
        2,
        4,
        5,
        5,
        4,
        2,
    ]
    drawn = [decide(trial, {}, WOMAN, SEED, n) for n in range(1, 9)]
    assert [force(trial, replace(each, arm="A"), "B", SEED).virtual_arm for each in drawn] == [
        5,
        3,
        2,
        4,
        4,
        3,
        2,
        2,
    ]


@pytest.mark.parametrize(
    ("methods", "pinned"),
    [
        (FIRST_METHODS, "cf047f2c610d69add1b79328e949d380"),
        (LATER_METHODS, "aded401f957b55199bfc632b360fa4c0"),
    ],
    ids=["first", "later"],
)
def test_every_method_leaves_the_evidence_and_the_tally_that_it_always_has(methods, pinned):
    digest = hashlib.sha256()
    for name, trial in methods.items():
        if name != "custom":
            randomiser = Randomiser(trial, SEED)
            made = [randomiser.allocate(levels).to_dict() for levels in subjects(trial, 20)]
            digest.update(json.dumps([made, randomiser.tally], sort_keys=True).encode())
    assert digest.hexdigest()[:32] == pinned
