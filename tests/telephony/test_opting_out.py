"""STOP and START where the carrier leaves them to the gateway."""

import pytest

from notifications.tables import Unreachable
from tests.telephony.texting import FREE
from tests.world import OPEN, PIN

LEVELS = OPEN.replace('"Female", "Male"', '"Alto", "Baja", "Quit smoking"') + FREE


pytestmark = [pytest.mark.parametrize("carrier", ["somleng", "signalwire"]), pytest.mark.slow]


def stopped(world):
    return bool(world.rows(Unreachable))


def test_the_usual_words_of_each_language_stop_and_start_texts(open_trial):
    for stop, start in [
        ("ARRÊT", "Démarrer"),
        ("arret.", "START"),
        ("Alto", "alta"),
        ("BAJA", "Iniciar"),
        ("parar", "Start!"),
        ("Stop\n-Dr Ames", "unstop"),
    ]:
        assert "even in an emergency" in open_trial.text(stop) and stopped(open_trial)
        assert "again" in open_trial.text(start) and not stopped(open_trial)
    assert open_trial.text("alta").startswith("Send:")


@pytest.mark.parametrize(("word", "choice"), [("Alto", "Alto"), ("quit", "Quit smoking")])
def test_a_word_that_answers_the_question_is_its_answer(world, word, choice):
    world.set_up(LEVELS).text("colon rnd 1001")
    world.text("yes")
    asked = world.text(word, sid="SM1")
    assert "not a number" in world.text("Baja")  # the answer, sent again
    world.text("64"), world.text("Parar"), world.text(PIN)
    answers = world.subjects()[0].answers
    assert (answers["sex"], answers["ward"]) == (choice, "Parar")
    assert world.text(word, sid="SM1") == asked and not stopped(world)
    assert "emergency" in world.text(word) and stopped(world)


@pytest.mark.parametrize(
    ("texts", "word"), [(["rnd 1001"], "Parar"), (["rnd 1001 1 64 yes"], "STOP")]
)
def test_a_word_that_is_no_answer_stops_texts_in_mid_conversation(world, texts, word):
    world.set_up(LEVELS).text(*texts)
    assert "emergency" in world.text(word) and stopped(world)


def test_a_yes_to_a_question_does_not_start_texts_again(open_trial):
    open_trial.text("STOP"), open_trial.text("colon rnd 1001")
    assert "sex" in open_trial.text("Yes") and stopped(open_trial)


def test_start_is_never_taken_for_free_text(world):
    world.set_up(LEVELS).text("rnd 1001 1 64 yes")
    assert "Send START" in world.text("STOP")
    assert "again" in world.text("START") and not stopped(world)
    assert "Ward Bay 7." in world.text("Bay 7")


def test_a_stop_word_with_a_remark_after_it_stops_nothing(world):
    assert world.set_up(LEVELS).text("Baja - Voluntaria").startswith("Send:")
    world.text("rnd 1001 1 64 yes")
    assert "Ward Stop - Toxicity." in world.text("Stop - Toxicity") and not stopped(world)
    assert "emergency" in world.text("Stop\nInes Vale") and stopped(world)
