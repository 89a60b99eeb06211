"""The shipped translations, against the English."""

import re
from importlib.resources import files

import pytest

from ivrs.protocol.catalogue import catalogue, fill, placeholders
from ivrs.protocol.gsm import BASIC, for_sms

ENGLISH = catalogue("en")
FILES = {path.name.removesuffix(".po"): path for path in files("ivrs.protocol.locale").iterdir()}
translations = pytest.mark.parametrize("language", sorted(FILES.keys() - {"en"} | {"fr", "es"}))


@translations
def test_a_catalogue_has_exactly_the_english_keys_and_placeholders(language):
    def shape(phrases):
        return {key: placeholders(phrase) for key, phrase in phrases.items()}

    assert shape(catalogue(language)) == shape(ENGLISH)
    assert "model-translated" in FILES[language].read_text("utf-8")


@translations
def test_a_translation_names_the_same_keys_and_keywords_and_is_not_left_in_english(language):
    for key, phrase in catalogue(language).items():
        to_press = r"\d+|BACK|RESTART|OK"
        assert re.findall(to_press, phrase) == re.findall(to_press, ENGLISH[key]), key
        assert phrase != ENGLISH[key] or len(re.sub(r"\{\w+\}", "", phrase)) < 8, key


@translations
def test_whatever_is_texted_fits_one_gsm_segment_with_its_reference(language):
    usual = {"subject": "1267821", "person": "Ines Vale", "by": "Uri Stone (301)", "id": "mytrial"}
    usual |= {"result": "Bras attribué : Levamisole.", "moment": "30 sept. 2031 a las 14:30"}
    for key, phrase in catalogue(language).items():
        if not key.endswith(("_body", "_title")) and f"{key}_sms" not in ENGLISH:
            text = for_sms(fill(phrase, dict.fromkeys(placeholders(phrase), "x" * 12) | usual))
            assert set(text) <= BASIC and len(text) <= 160 - 12, key
