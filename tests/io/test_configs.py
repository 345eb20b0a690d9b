import pytest

from unfold.io.config import read_config

TEXT = "# café, 5 µs\nscenario:\n  snr_db: -3.5\nmodel:\n  head_rate: 1e-4\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_windows_files_load_the_same(encoding, tmp_path):
    (tmp_path / "a.yaml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert read_config(tmp_path / "a.yaml") == {"scenario": {"snr_db": -3.5}, "model": {"head_rate": 1e-4}}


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
        ("", "holds no settings"),
    ],
)
def test_slips_are_refused_by_name(text, cause, tmp_path, refused):
    (tmp_path / "a.yaml").write_bytes(text.encode("cp1252"))
    assert cause in refused("fit", "--config", tmp_path / "a.yaml", f"--trainer.default_root_dir={tmp_path}/runs")
    assert not (tmp_path / "runs").exists()
