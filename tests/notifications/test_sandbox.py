import pytest

from ivrs.sandbox.providers.callbacks import is_loopback
from notifications.transports import sms
from tests.notifications.rig import providers_of


def test_a_number_can_be_found_and_pointed_at_a_gateway_with_the_sdk(sandbox):
    sandbox.twilio.add_number("+15005550006"), sandbox.twilio.add_number("+15005550007")
    with sms.client(providers_of(sandbox)) as twilio:
        [number] = twilio.incoming_phone_numbers.list(phone_number="+15005550006")
        number.update(voice_url="http://127.0.0.1/voice")
        found = twilio.incoming_phone_numbers.list()
    assert [each.voice_url for each in found] == ["http://127.0.0.1/voice", ""]


def test_only_loopback_addresses_count_as_places_for_callbacks():
    assert all(map(is_loopback, ["http://127.0.0.1:5/x", "http://localhost/", "http://[::1]/"]))
    others = ["", "http://[", "http://localhost.invalid/", "http://127.0.0.1@other.invalid/"]
    assert not any(map(is_loopback, others))


def test_waiting_in_vain_says_what_did_arrive(sandbox):
    with pytest.raises(TimeoutError, match="0 of 1 expected"):
        sandbox.wait_for(lambda each: True, timeout=0)
