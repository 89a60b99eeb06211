"""OpenClinica's Randomize module, request for request."""

import re

from sqlalchemy import text

from ivrs.api.bodies import FORM
from ivrs.store.kits import Kit
from ivrs.store.sites import Site
from tests.api.client import Client, failure
from tests.world import BLIND, OPEN

PUBLIC = "https://trials.example.org"
SERVICE = "/app/rest/oc/se_randomizations"
NEW_YORK = {"timezone": "America/New_York"}


def look_up(world, logins, study, **more):
    base = f"/openclinica/{logins}" if logins else ""
    instance = f"https://edc.example.org/OpenClinica/rest2/openrosa/{study}"
    address = f"{base}{SERVICE}?studyoid={study}&instanceurl={instance}"
    return world.app.test_client().get(address, **more)


def test_openclinica_randomises_knowing_only_the_address_that_the_command_printed(world):
    world.set_up(BLIND.replace("[0-9]{4}", "SS_[A-Z0-9_]+")).stock()
    made = world.ivrs("api-key", "create", "blind", "--screened", "--openclinica", "S_BLIND")
    logins = re.search(f"moduleManager={PUBLIC}/openclinica/(.+)", made.output)[1]
    found = look_up(world, logins, "S_BLIND").json
    username, password = made.output.splitlines()[-1].split(":")
    assert "Warning" not in made.output and found == {
        "studyOid": "S_BLIND",
        "url": f"{PUBLIC}/trials/blind",
        "username": username,
        "password": password,
        "status": "ACTIVE",
    }
    http, url = world.app.test_client(), found["url"]
    asked = http.post(f"/openclinica/{logins}{SERVICE}", json={"studyOid": "S_BLIND", "id": None})
    assert asked.json["status"] == "ACTIVE"

    same = {"auth": (username, password), "content_type": FORM}
    assert http.get(f"{url}/api/randomisation?identifier=SS_1", **same).status_code == 404
    site = "siteIdentifier=01&name=H%F4pital+Nord&timezone=America%2FNew_York"
    assert http.post(f"{url}/api/sites", data=site, **same).json["name"] == "Hôpital Nord"
    form = "identifier=SS_1&siteIdentifier=01&user=root&question1=Male&question2=%3C60"
    codes = [http.post(f"{url}/api/randomise", data=form, **same).json["code"] for _ in range(2)]
    codes.append(http.get(f"{url}/api/randomisation?identifier=SS_1", **same).json["code"])
    assert codes == [kit.code for kit in world.rows(Kit, status="Dispensed")] * 3
    assert world.problems() == []


def test_the_command_warns_of_answers_that_openclinica_cannot_send(open_trial):
    made = open_trial.ivrs("api-key", "create", "colon", "--openclinica", "S_COLON")
    assert "this key also needs consent" in made.output


def test_the_look_up_gives_each_study_its_own_trial_and_a_stranger_nothing(world):
    blind = Client(world.set_up(BLIND), study_oid="S_BLIND")
    colon, clash = (
        Client(world.set_up(OPEN), study_oid="S_COLON"),
        Client(world, study_oid="S_BLIND"),
    )
    both = ",".join(":".join(api.auth) for api in (blind, colon))
    assert look_up(world, both, "S_BLIND").json["url"].endswith("/blind")
    assert look_up(world, both, "S_COLON").json["password"] == colon.auth[1]
    assert look_up(world, "", "S_COLON", auth=colon.auth).json["url"].endswith("/colon")
    assert failure(look_up(world, both, "S_OTHER")) == (404, "not_found", "studyoid")
    assert look_up(world, ":".join(blind.auth), "S_COLON").status_code == 404
    assert look_up(world, f"{both},{':'.join(clash.auth)}", "S_BLIND").status_code == 409
    world.ivrs("api-key", "revoke", "colon", colon.auth[0])
    for logins in ("", "blind-1", "blind-1:wrong", ":".join(colon.auth)):
        assert failure(look_up(world, logins, "S_COLON")) == (401, "unauthorised", None)


def test_the_key_in_the_address_reaches_no_log(open_trial, caplog):
    caplog.set_level("DEBUG")
    logins, after = ":".join(Client(open_trial, study_oid="S_COLON").auth), []
    inner = open_trial.app.wsgi_app

    def server(environ, start):  # an access log is written from the environment, afterwards
        reply = inner(environ, start)
        after.append(repr(environ))
        return reply

    open_trial.app.wsgi_app = server
    for rest in ("", "/app/rest/oc/authorizations", "/healthz"):
        reply = open_trial.app.test_client().get(f"/openclinica/{logins}{rest}")
        assert failure(reply) == (404, "not_found", None)
    with open_trial.gateway.write() as work:
        work.session.execute(text("DROP TABLE api_keys"))
    assert look_up(open_trial, logins, "S_COLON").status_code == 503
    assert "An API request failed" in caplog.text
    assert logins.partition(":")[2] not in caplog.text + "".join(after)


def test_a_known_site_keeps_its_time_zone_and_country_and_stays_closed(open_trial):
    api = Client(open_trial)
    api.post("/sites", siteIdentifier="03", name="Lyon Sud", country="US", **NEW_YORK)
    [site] = open_trial.rows(Site, name="Lyon Sud")
    assert (site.timezone, site.country, site.recruiting) == ("Europe/Paris", "FR", False)
    reopening = api.post("/sites", siteIdentifier="03", name="Lyon", recruiting="yes")
    assert failure(reopening) == (422, "invalid", "recruiting")


def test_a_new_site_recruits_once_it_has_what_the_design_needs(world):
    api = Client(world.set_up(OPEN + '[[factors]]\nname = "country"'))
    site = {"siteIdentifier": "S_BOS", "name": "Boston", **NEW_YORK}
    for field, value in [
        ("siteIdentifier", "a b"),
        ("name", "x" * 201),
        ("timezone", "EST"),
        ("timezone", None),
        ("country", "Narnia"),
    ]:
        assert failure(api.post("/sites", **site | {field: value})) == (422, "invalid", field)
    assert api.post("/sites", **site).json == site | {"country": None, "recruiting": True}
    assert failure(api.randomise(siteIdentifier="S_BOS")) == (409, "conflict", "siteIdentifier")
    reply = api.send("POST", "/sites", json=site | {"siteIdentifier": "s_bos", "country": "US"})
    assert reply.json == site | {"country": "US", "recruiting": True}
    assert api.randomise(siteIdentifier="S_BOS").status_code == 200 and world.problems() == []
