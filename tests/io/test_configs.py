from pathlib import Path

import pytest

from unfold.io.config import read_config
from unfold.link.scenario import Scenario
from unfold.receivers.baselines.paper import CONSTANTS, OFF_GRID_CONSTANTS, network_config
from unfold.receivers.mp_gamp.config import NetworkConfig

TEXT = "# café, 5 µs\nscenario:\n  snr_db: -3.5\nmodel:\n  head_rate: 1e-4\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_windows_files_load_the_same(encoding, tmp_path):
    (tmp_path / "a.yaml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert read_config(tmp_path / "a.yaml") == {"scenario": {"snr_db": -3.5}, "model": {"head_rate": 1e-4}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT + "scenario:\n  frames: 4\n", "`scenario` (line 2) is given twice"),
        (TEXT + "  head_rate: 1\n", "`head_rate` (line 5) is given twice"),
        (TEXT + "  layer_rate:\n", "`layer_rate` (line 6) is blank"),
        (TEXT.replace("-3.5", ".nan"), "scenario.snr_db must be a finite number"),
        (TEXT.replace("-3.5", "NaN"), "scenario.snr_db"),
        (TEXT.replace("snr_db: -3.5", "activity: 7"), "scenario.activity must be between 0 and 1"),
        (TEXT.replace("1e-4", "-1"), "model.head_rate must be at least 0"),
        (TEXT + "  network: {layers: 0}\n", "network.layers must be between"),
        (TEXT + "  network: {constants: {alfa: 1}}\n", "unknown constant 'alfa'"),
        (TEXT + "trainer:\n  max_epochs: -5\n", "trainer.max_epochs"),
        (TEXT + "  colour: red\n", "colour"),
        (TEXT.encode("cp1252"), "save it as UTF-8"),
        (TEXT.replace("  snr_db", "\xa0\xa0snr_db"), "`<U+00A0><U+00A0>snr_db` (line 3) has an invisible character"),
        (TEXT.replace("-3.5", "-3.5\u200b"), "<U+200B>"),
        (TEXT + "format_version: 3\n", "format version 3"),
        (TEXT + "\tdata: [\n", "not valid YAML on line 6"),
        (TEXT.replace("  snr_db", "\tsnr_db"), "`<U+0009>snr_db: -3.5`"),
        (f"```yaml\n{TEXT}```", "Check ````yaml`"),
        ("task:\xa0set3\nrun_name: a", "`task:<U+00A0>set3`"),
        ("", "holds no settings"),
    ],
)
def test_slips_are_refused_by_name(text, cause, tmp_path, refused):
    (tmp_path / "a.yaml").write_bytes(text if isinstance(text, bytes) else text.encode())
    assert cause in refused("fit", "--config", tmp_path / "a.yaml", f"--trainer.default_root_dir={tmp_path}/runs")
    assert not (tmp_path / "runs").exists()


def nested(form):
    return "{a0: &a0 {x: 1}, " + ", ".join(f"a{i + 1}: &a{i + 1} " + form % (f"*a{i}, " * 9) for i in range(9)) + "}"


@pytest.mark.parametrize("text", [nested("[%s]"), nested("{<<: [%s]}"), "{a: &a [*a]}"])
def test_aliases_that_expand_without_bound_are_refused(text, tmp_path, refused):
    (tmp_path / "a.yaml").write_text(text)
    assert "aliases expand" in refused("simulate", "--config", tmp_path / "a.yaml")
    assert "aliases expand" in refused("fit", f"--model.args={text}")


def test_ordinary_aliases_work(tmp_path):
    (tmp_path / "a.yaml").write_text("a: &same [1, 2]\nb: *same")
    assert read_config(tmp_path / "a.yaml") == {"a": [1, 2], "b": [1, 2]}


def test_a_runs_config_loses_what_its_release_ignored_and_any_other_keeps_it(tmp_path):
    text = "model: {kind: lamp, args: {taps: 9}, network: {layers: 3}}\nseed_everything: 7\ndata: {seed: 0}\n"
    (tmp_path / "run.yaml").write_text(f"{text}ckpt_path: null\nweights_only: null\nformat_version: 1")
    (tmp_path / "own.yaml").write_text(text)
    run, own = read_config(tmp_path / "run.yaml"), read_config(tmp_path / "own.yaml")
    assert run["model"] == {"kind": "lamp", "args": {"slots": 9}} and "weights_only" not in run
    assert run["data"] == {"seed": 0, "train_seed": 0}
    assert own["model"]["network"] == {"layers": 3} and own["data"] == {"seed": 0}


def test_the_papers_config_holds_the_constants_of_its_algorithm():
    stored = read_config(Path("conf/paper.yaml"))["model"]["network"]
    assert NetworkConfig(**stored) == network_config(Scenario(), CONSTANTS | OFF_GRID_CONSTANTS)
