"""A login is recognised where wandb stores it. No run is started, so nothing is contacted."""

import os

import pytest
import wandb
from wandb.sdk.lib.wbauth import write_netrc_auth

from unfold.evaluation import tracking

KEY, OWN_HOST = "0" * 40, "https://wandb.invalid"


@pytest.fixture(autouse=True)
def new_home(monkeypatch, tmp_path):
    for name in [name for name in os.environ if name.startswith(("WANDB_", "NETRC", "XDG_"))]:
        if name != "WANDB_ERROR_REPORTING":
            monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)


def store(name, value):
    files = wandb.Settings().read_system_settings()
    files.set(name, value, globally=True)
    files.save()


def test_without_a_login_wandb_goes_offline_with_a_hint(tmp_path, capsys):
    assert tracking.wandb_logger(tmp_path)._wandb_init["mode"] == "offline"
    assert "wandb login" in capsys.readouterr().err


def test_a_login_whose_server_does_not_answer_goes_offline(tmp_path, monkeypatch, capsys):
    def init(mode, **_):
        if mode != "offline":
            raise wandb.errors.CommError("timed out")
        return "an offline run"

    monkeypatch.setattr(wandb, "init", init)
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    assert tracking.wandb_logger(tmp_path).experiment == "an offline run"
    assert "wandb sync" in capsys.readouterr().err


def test_a_login_to_the_default_host():
    assert not tracking.logged_in()
    write_netrc_auth(host=wandb.Settings().base_url, api_key=KEY)
    assert tracking.logged_in()


def test_the_host_and_mode_in_the_settings_file(tmp_path, capsys):
    write_netrc_auth(host=wandb.Settings().base_url, api_key=KEY)
    store("base_url", OWN_HOST)
    assert not tracking.logged_in()
    write_netrc_auth(host=OWN_HOST, api_key=KEY)
    assert tracking.logged_in()
    store("mode", "offline")  # as `wandb offline` does
    assert tracking.wandb_logger(tmp_path)._wandb_init["mode"] == "offline"
    assert "wandb login" not in capsys.readouterr().err
