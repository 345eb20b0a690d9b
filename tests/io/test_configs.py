from pathlib import Path

import pytest

from unfold.cli import main
from unfold.io.config import read_config
from unfold.link.scenario import Scenario
from unfold.receivers.baselines.paper import CONSTANTS, OFF_GRID_CONSTANTS, network_config
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.registry import ModelSpec

TEXT = "# café, 5 µs\nscenario:\n  snr_db: -3.5\nmodel:\n  head_rate: 1e-4\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_windows_files_load_the_same(encoding, tmp_path):
    (tmp_path / "a.yaml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert read_config(tmp_path / "a.yaml") == {"scenario": {"snr_db": -3.5}, "model": {"head_rate": 1e-4}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT + "scenario:\n  frames: 4\n", "scenario is given twice"),
        (TEXT + "  head_rate: 1\n", "model.head_rate is given twice"),
        (TEXT + "  layer_rate:\n", "model.layer_rate (line 6) is blank"),
        (TEXT.replace("-3.5", ".nan"), "scenario.snr_db (line 3) must be a finite number"),
        (TEXT.replace("-3.5", "NaN"), "scenario.snr_db"),
        (TEXT.replace("snr_db: -3.5", "activity: 7"), "scenario.activity must be between 0 and 1"),
        (TEXT.replace("1e-4", "-1"), "model.head_rate must be at least 0"),
        (TEXT + "  network: {layers: 0}\n", "network.layers must be between"),
        (TEXT + "  network: {constants: {alfa: 1}}\n", "unknown constant 'alfa'"),
        (TEXT + "trainer:\n  max_epochs: -5\n", "trainer.max_epochs"),
        (TEXT + "  colour: red\n", "colour"),
        (TEXT + "run_name: café\n", "run_name (line 6) is in an unknown encoding"),
        (TEXT + "format_version: 2\n", "format version 2"),
        (TEXT + "\tdata: [\n", "not valid YAML on line 6"),
        (TEXT.replace("  snr_db", "\tsnr_db"), "Replace each tab with spaces"),
        (f"```yaml\n{TEXT}```", "Remove the backticks"),
        ("", "holds no settings"),
    ],
)
def test_slips_are_refused_by_name(text, cause, tmp_path, refused):
    (tmp_path / "a.yaml").write_bytes(text.encode("cp1252"))
    assert cause in refused("fit", "--config", tmp_path / "a.yaml", f"--trainer.default_root_dir={tmp_path}/runs")
    assert not (tmp_path / "runs").exists()


def printed(capsys, *flags):
    with pytest.raises(SystemExit):
        main(["fit", *map(str, flags), "--print_config"])
    return capsys.readouterr().out


@pytest.mark.slow
def test_settings_whose_meaning_is_plain_are_taken(tmp_path, capsys):
    loose = """{format_version: "1", run_name: "007", scenario: {frames: 4.0, alphabet: ["1", "3"], ebn0_db: "1e1"},
        model: {learn: HEAD, network: {phi_start: One, search_after: ["2.0"]}}, data: {train_bursts: 1e3}}"""
    exact = """{run_name: "007", scenario: {frames: 4, alphabet: [1, 3], ebn0_db: 10},
        model: {learn: head, network: {phi_start: one, search_after: [2]}}, data: {train_bursts: 1000}}"""
    for name, text in (("loose", loose), ("exact", exact)):
        (tmp_path / name).write_text(text)
    assert printed(capsys, "--config", tmp_path / "loose") == printed(capsys, "--config", tmp_path / "exact")
    flags = printed(capsys, "--model.learn=HEAD", "--data.train_bursts", "1e3")
    assert flags == printed(capsys, "--model.learn=head", "--data.train_bursts=1000")
    assert ModelSpec(Scenario(profile="a", codes="Flat"), "REFINED") == ModelSpec(
        Scenario(profile="A", codes="flat"), "refined"
    )


def nested(form):
    return "{a0: &a0 {x: 1}, " + ", ".join(f"a{i + 1}: &a{i + 1} " + form % (f"*a{i}, " * 9) for i in range(9)) + "}"


@pytest.mark.parametrize("text", [nested("[%s]"), nested("{<<: [%s]}"), "a: &a [*a]", f"model: '{nested('[%s]')}'"])
def test_aliases_that_expand_without_bound_are_refused(text, tmp_path, refused):
    (tmp_path / "a.yaml").write_text(text)
    assert "aliases expand" in refused("simulate", "--config", tmp_path / "a.yaml")
    assert "aliases expand" in refused("simulate", f"--scenario={text}")


def test_ordinary_aliases_work(tmp_path):
    (tmp_path / "a.yaml").write_text("a: &same [1, 2]\nb: *same")
    assert read_config(tmp_path / "a.yaml") == {"a": [1, 2], "b": [1, 2]}


def test_the_papers_config_holds_the_constants_of_its_algorithm():
    stored = read_config(Path("conf/paper.yaml"))["model"]["network"]
    assert NetworkConfig(**stored) == network_config(Scenario(), CONSTANTS | OFF_GRID_CONSTANTS)
