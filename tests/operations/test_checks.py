"""Settings, health, metrics and limits."""

import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import text

from ivrs.cli import main
from ivrs.cli.serve import default_host
from ivrs.operations.limits import Allowances
from ivrs.operations.safety import dangers
from ivrs.settings import Settings
from tests.world import BLIND

ROOT = Path(__file__).parents[2]
TOKEN = "a token for the metrics"


@pytest.mark.parametrize("command", ["serve", "web", "worker", "doctor", "db upgrade"])
@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("DYNO", "web.1", "Heroku erases its disk"),
        ("SMTP_URL", "smtps://user:hunter2/x@localhost", "percent-encoded"),
        ("REDIS_URL", "hunter2", "REDIS_URL: must look like"),
        ("IVRS_METRICS_TOKEN", "hunter2", "could be guessed"),
    ],
)
def test_an_unsafe_setting_stops_the_start(command, name, value, reason, tmp_path):
    environment = {name: value, "IVRS_DATA_DIR": str(tmp_path / "data")}
    result = CliRunner().invoke(main, command, env=environment)
    assert (result.exit_code, reason in result.output) == (1, True)
    assert "hunter2" not in result.output
    assert not (tmp_path / "data").exists()


def test_nothing_secret_may_cross_a_network_unencrypted(tmp_path):
    plain = {"ivrs_public_url": "http://example.org", "smtp_url": "smtp://a:b@example.org"}
    address, mail = dangers(Settings(ivrs_data_dir=tmp_path, **plain))
    assert "IVRS_PUBLIC_URL is plain http" in address
    assert "password unencrypted" in mail


def test_loopback_needs_no_encryption_and_anything_else_needs_a_public_address(tmp_path):
    local = {"ivrs_public_url": "http://localhost:8000", "smtp_url": "smtp://a:b@127.0.0.1"}
    assert list(dangers(Settings(ivrs_data_dir=tmp_path, **local))) == []
    [danger] = dangers(Settings(ivrs_data_dir=tmp_path), "0.0.0.0")
    assert "needs IVRS_PUBLIC_URL" in danger


def test_a_key_that_everybody_can_read_is_unsafe(tmp_path):
    (tmp_path / "secret.key").touch()
    (tmp_path / "secret.key").chmod(0o644)
    tmp_path.chmod(0o755)
    [danger] = dangers(Settings(ivrs_data_dir=tmp_path))
    assert "chmod 600" in danger


def test_only_a_procfile_host_gets_every_address_by_default():
    assert default_host({"PORT": "5000", "IVRS_PUBLIC_URL": "https://example.org"}) == "0.0.0.0"
    assert default_host({"PORT": "5000"}) == "127.0.0.1"
    assert default_host({"IVRS_PUBLIC_URL": "https://example.org"}) == "127.0.0.1"


@pytest.mark.parametrize("file", ["docs/settings.md", "config/env.example"])
def test_every_setting_is_documented(file):
    words = set(re.findall(r"[A-Z_]+", (ROOT / file).read_text()))
    assert {name.upper() for name in Settings.model_fields} <= words


def figures(client):
    page = client.get("/metrics", headers={"Authorization": f"Bearer {TOKEN}"}).text
    assert not re.search("Verumab|Placebo|example.org", page)
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(page)
        for sample in family.samples
    }


def test_health_follows_the_database_alone_and_metrics_need_their_token(make_world):
    world = make_world(ivrs_metrics_token=TOKEN).set_up(BLIND).stock()
    start, client = datetime.now(UTC), world.app.test_client()
    world.gateway.clock = lambda: start
    world.randomise("1001")
    world.gateway.clock = lambda: start + timedelta(seconds=90)

    found = figures(client)
    assert found["ivrs_oldest_unsent_message_seconds",] == 90
    assert found["ivrs_messages", "queued"] == len(world.outbox()) > 0
    assert (found["ivrs_allocations_total", "blind"], found["ivrs_queue_up",]) == (1, 0)
    assert client.get("/healthz").text == "ok\n"
    assert client.get("/metrics", headers={"Authorization": "Bearer é"}).status_code == 401
    assert make_world().app.test_client().get("/metrics").status_code == 404

    with world.gateway.write() as work:
        work.session.execute(text("DROP TABLE facts"))
    assert client.get("/healthz").status_code == 503
    assert figures(client)["ivrs_database_up",] == 0


def test_each_address_has_its_own_allowance_which_comes_back():
    now = [0]
    allowances = Allowances(60, lambda: now[0])
    assert [allowances.spend("2001:db8::1", 20) for _ in range(4)] == [0, 0, 0, 20]
    assert allowances.spend("2001:db8::2") == 1
    assert allowances.spend("192.0.2.1") == 0
    now[0] = 20
    assert [allowances.spend("2001:db8::1", 20) for _ in range(2)] == [0, 20]
