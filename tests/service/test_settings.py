import re
from pathlib import Path

import pytest
from pydantic import ValidationError

from service.settings import Settings


def test_settings_come_from_the_environment(monkeypatch):
    variables = {
        "WORKERS": "0",
        "LIMITS__MAX_NODES": "12",
        "ROOT_PATH": "lab/",
        "STORE_URL": "",
        "API_KEY": "hush",
    }
    for name, value in variables.items():
        monkeypatch.setenv(f"DNETREG_{name}", value)
    settings = Settings()
    assert (settings.workers, settings.limits.max_nodes, settings.root_path) == (0, 12, "/lab")
    assert settings.store_url is None
    assert "hush" not in repr(settings)


@pytest.mark.parametrize(
    ("name", "value"), [("api_key", "two words"), ("store_url", "ftp://host/folder"), ("port", "70000")]
)
def test_a_bad_setting_is_named_but_not_repeated(name, value):
    with pytest.raises(ValidationError, match=name) as refusal:
        Settings(**{name: value})
    assert value not in str(refusal.value)


def test_the_manual_lists_exactly_the_settings_that_there_are():
    manual = (Path(__file__).parents[2] / "docs" / "deployment.md").read_text()
    listed = re.findall(r"^\| `DNETREG_([A-Z0-9_]+?)(?:__\S+)?`", manual, re.MULTILINE)
    assert {name.lower() for name in listed} == set(Settings.model_fields)


def test_the_port_that_kubernetes_sets_for_a_service_of_our_name_is_ignored(monkeypatch):
    monkeypatch.setenv("DNETREG_PORT", "tcp://127.0.0.1:80")
    monkeypatch.setenv("DNETREG_PORT_80_TCP_PORT", "80")
    assert (Settings().port, Settings(port=9000).port) == (8000, 9000)
