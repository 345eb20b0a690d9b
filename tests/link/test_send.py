import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import unfold
from tests.link.definition import modulate
from tests.support import SMALL, SMALL_FLAGS, SMALL_SIZES
from tests.support import unfold as command
from unfold.errors import InputWarning
from unfold.io.recordings.recording import open_recording
from unfold.link.bursts import Simulator
from unfold.link.modem import spread
from unfold.link.waveform import peak_to_average_db

CODES, PAYLOAD, SYMBOLS = Simulator(SMALL).codes, "0x1be4", torch.tensor([0, 1, 2, 3, 3, 2, 1, 0])


def assert_proportional(samples, expected, atol=1e-5):
    samples = torch.as_tensor(samples).cdouble()
    torch.testing.assert_close(samples, expected * samples.norm() / expected.norm(), atol=atol, rtol=0)


@pytest.mark.parametrize(("rate_hz", "offset_hz", "ours", "theirs"), [(None, 0, 1, 1), (1e6, -90e3, 25, 6)])
def test_it_sends_the_modems_waveform(rate_hz, offset_hz, ours, theirs):
    samples = unfold.send(CODES, 4, PAYLOAD, rate_hz=rate_hz, offset_hz=offset_hz, **SMALL_SIZES)
    expected = modulate(SMALL, spread(SMALL, CODES[4], SYMBOLS))
    expected *= torch.exp(2j * math.pi * offset_hz * SMALL.sample_s * torch.arange(len(expected)).double())
    assert len(samples) * theirs == len(expected) * ours
    assert_proportional(samples[::ours], expected[::theirs])
    assert 0.6 < samples.abs().max() <= 0.9001


def test_the_codes_file_brings_its_link_and_alphabet(tmp_path, capsys):
    pairs, out = [[0, 1], [0, -1], [2, 1], [2, -1]], tmp_path / "packet.sigmf-meta"
    command("simulate", *SMALL_FLAGS, f"--scenario.alphabet={pairs}", "--seed=0", f"--out={tmp_path}/a.npz")
    flags = ["--device=4", "--payload=0123", "--datatype=ci16", "--offset_hz=-105e3"]
    command("send", f"--codes={tmp_path}/a.npz", *flags, f"--out={out}")
    assert "warning" not in capsys.readouterr().err
    recording = open_recording(out)
    assert (recording.channels, recording.rate_hz, recording.notes["offset_hz"]) == (1, 240e3, -105e3)
    symbols = (np.load(tmp_path / "a.npz")["scrambler"][4] + [0, 0, 0, 1, 0, 2, 0, 3]) % 4
    frames = spread(replace(SMALL, alphabet=pairs), CODES[4], torch.from_numpy(symbols))
    unshifted = next(recording.blocks(10**6))[:, 0] * np.exp(2j * np.pi * 105 / 240 * np.arange(960))
    assert_proportional(unshifted, modulate(SMALL, frames), atol=1e-4)


@pytest.mark.parametrize(("payload", "lookalike"), [("0000", "0x5555"), ("0011", "0x5577")])
def test_a_payload_that_another_gain_turns_into_another_is_named(payload, lookalike):
    with pytest.warns(InputWarning, match=lookalike):
        unfold.send(CODES, 0, payload, **SMALL_SIZES)


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--device=6", "device must be between 0 and 5"),
        ("--payload=12345", "4 hex digits"),
        ("--rate_hz=2e5", "too low"),
        ("--rate_hz=3e5", "--offset_hz=-105000 to centre the band"),
        ("--offset_hz=1e5", "to centre the band"),
        ("--out=packet.npz", ".sigmf-meta"),
    ],
)
def test_bad_settings_write_nothing(flag, cause, tmp_path, refused, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("codes.npy", CODES)
    good = ["--codes=codes.npy", "--device=0", f"--payload={PAYLOAD}", "--out=packet.sigmf-meta", *SMALL_FLAGS]
    assert cause in refused("send", *good, flag)
    assert [path.name for path in tmp_path.iterdir()] == ["codes.npy"]


def test_peak_to_average_of_a_tone_and_of_a_pulse():
    tone = torch.zeros(2, 3, 8, dtype=torch.complex128)
    tone[:, 0] = 1
    pulse = tone * (torch.arange(8) == 5)
    assert peak_to_average_db(torch.stack([tone, pulse])).tolist() == pytest.approx([0, 10 * math.log10(8)], abs=1e-9)
