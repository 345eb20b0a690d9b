"""A capture that does not fit is named, with a flag that mends it; one that fits raises no warning."""

import re
import shlex
from dataclasses import replace

import numpy as np
import pytest
import torch

import unfold as api
from tests.support import SMALL_LINK, unfold
from unfold.detecting.signal_level import signal_level
from unfold.errors import InputWarning
from unfold.io.captures.capture import write_capture
from unfold.link.array import to_antennas
from unfold.link.bursts import Simulator, stack
from unfold.link.modem import demodulate

pytestmark = pytest.mark.filterwarnings("error::unfold.errors.InputWarning")
SIZES = SMALL_LINK | {"array_y": 4, "prefix": 56, "frames": 8, "max_delay_samples": 30, "max_doppler_hz": 10e3}
LINK = api.Scenario(**SIZES)
SIMULATOR = Simulator(LINK)
X, CODES, TRUTH = stack([SIMULATOR.sampled(index) for index in range(2)])
Y, TIME = demodulate(LINK, X), torch.arange(X.shape[1])[:, None]
PHASES = torch.tensor([1, -1, 1j, 1, 1j, -1j, -1, 1j])
TUNED = X * (-1) ** TIME


def swapped(x):
    return torch.complex(x.imag, x.real)


MISFITS = {
    "I and Q are swapped": swapped(X),
    "tuned to the middle": TUNED,
    "swapped and the radio was tuned": swapped(TUNED),
    "I and Q are swapped:": demodulate(LINK, swapped(X)),
    "tuned to the middle of": demodulate(LINK, TUNED),
    "conjugated": Y.conj().resolve_conj(),
    "axes are swapped": Y.mT,
    "is antennas, not angles": to_antennas(Y, LINK.array_z),
}


@pytest.mark.slow
@pytest.mark.parametrize("cause", MISFITS)
def test_the_flags_that_are_named_mend_the_capture(cause, tmp_path, capsys):
    signal = MISFITS[cause]
    write_capture(tmp_path / "a.npz", {"y" if signal.dim() == 5 else "samples": signal.numpy(), "codes": CODES}, LINK)
    command = ["detect", tmp_path / "a.npz", f"--out={tmp_path}/b.npz"]
    unfold(*command)
    said = capsys.readouterr().err
    assert cause in said
    unfold(*command, *shlex.split(re.search(r"give (--.*?)(\. |$)", said, re.M)[1]))
    assert "explain" not in capsys.readouterr().err
    np.testing.assert_array_equal(np.load(tmp_path / "b.npz")["symbols"], TRUTH.symbols)


OFFSET_QPSK = [-0.3 + 0.7j, -0.3 - 0.7j, 1 - 0.7j, 1 + 0.7j]


@pytest.mark.slow
def test_packets_that_are_found_with_wrong_symbols():
    samples, codes, truth = stack([Simulator(replace(LINK, alphabet=OFFSET_QPSK)).sampled(index) for index in range(3)])
    whole = api.load_model("whole", **SIZES, alphabet=OFFSET_QPSK)
    assert api.detect(samples, codes, whole).symbols.equal(truth.symbols)
    with pytest.warns(InputWarning, match="middle of the band"):
        api.detect(samples * (-1) ** TIME, codes, whole)
    with pytest.warns(InputWarning, match="another alphabet"):
        api.detect(samples, codes, api.load_model("whole", **SIZES))
    with pytest.warns(InputWarning, match="alphabet is ambiguous"):
        api.detect(samples[:1], codes, api.load_model("whole", **SIZES, alphabet=[1, 1j, -1, -1j]))


@pytest.mark.parametrize(("seed", "index", "model"), [(0, 401, "soft-ic"), (1, 89, "soft-ic@paths")])
def test_a_packet_that_begins_in_a_fade_is_explained(seed, index, model):
    samples, codes, truth = Simulator(api.Scenario(physical=True, snr_db=12), seed).sampled(index)
    assert api.detect(samples, codes, model).symbols.equal(truth.symbols)


RADIOS = {
    "a phase and a gain on each antenna": X * PHASES * torch.linspace(0.3, 3, 8),
    "a dead antenna": X * (torch.arange(8) != 0),
    "a noisy antenna": X
    + 10 * X.std() * torch.randn(X.shape, generator=torch.manual_seed(0), dtype=X.dtype) * (torch.arange(8) == 0),
    "DC": X + 8 * X.std() * PHASES,
}


@pytest.mark.parametrize("radio", RADIOS)
def test_whole_takes_a_radio_s_faults_without_a_warning(radio):
    assert api.detect(RADIOS[radio], CODES, api.load_model("whole", **SIZES)).symbols.equal(TRUTH.symbols)


@pytest.fixture(scope="module")
def refined():
    return api.load_model("refined", **SIZES)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal", "codes", "cause"),
    [
        (X, Simulator(LINK, 1).codes, "the wrong codebook"),
        (X + 8 * X.std() * PHASES, CODES, "a tone or DC"),
        (X.flatten(0, 1).roll(200, 0), CODES, "cut at the wrong sample"),
        (0 * X, CODES, "only zeros"),
    ],
    ids=["codebook", "dc", "start", "zeros"],
)
def test_causes_that_no_flag_mends(signal, codes, cause, refined):
    with pytest.warns(InputWarning, match=cause):
        api.detect(signal, codes, refined)
    api.detect(signal, codes, refined, check=False)


@pytest.mark.parametrize("change", [{"activity": 0}, {"snr_db": -12}, {"snr_db": 50, "physical": True}])
def test_captures_that_fit_raise_no_warning(change, refined):
    samples = stack([SIMULATOR.sampled(index, replace(LINK, **change)) for index in range(6)]).samples
    api.detect(1e-12 * samples, CODES, refined)


@pytest.mark.parametrize("antennas", [1, 8])
def test_tones_dc_and_unequal_antennas_are_no_signal(antennas):
    noise = torch.randn_like(X[0]) * torch.tensor([30, 1, 0, 1, 2, 1, 1, 1])
    radio = noise + 30 * PHASES + 100 * torch.exp(0.777j * TIME.double()).to(X.dtype)
    assert signal_level("samples", radio[:, :antennas], LINK).power == 0
    seen = signal_level("samples", (radio + 100 * X[0])[:, :antennas], LINK)
    truth = float(((100 * X[0, :, :antennas]).abs().square().mean(0) * seen.weights).mean())
    assert 0.4 * truth < seen.power < truth
