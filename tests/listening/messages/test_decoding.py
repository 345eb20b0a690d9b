import pytest
import torch

from unfold.link.message.coding import to_symbols
from unfold.link.message.format import MessageFormat
from unfold.listening.messages import tuning
from unfold.listening.messages.decode import Decoder, Despread, demap
from unfold.listening.messages.tracking import track
from unfold.numerics import centred, phasor, power

FORMAT = MessageFormat()


def received(snr_db, count):
    """With a residual Doppler, and the phase noise of a 2 Hz linewidth."""
    time = centred(FORMAT.blocks, torch.zeros(0))
    cycles = torch.rand(count, 1) + 0.05 * torch.randn(count, 1) * time + 0.08 * torch.randn(count, len(time)).cumsum(1)
    symbols = 10 ** (snr_db / 20) * phasor(cycles)[..., None] * to_symbols(FORMAT, b"hello")
    return Despread(symbols + torch.randn_like(symbols), torch.ones(count, FORMAT.blocks))


def test_the_tracker_beats_its_measurements_and_knows_by_how_much():
    time = centred(29, torch.zeros(0))
    gain = phasor(torch.rand(40, 1) + 0.1 * time + 0.004 * time**2)
    found = track(gain + 0.5 * torch.randn_like(gain), torch.full(gain.shape, 4.0), torch.ones(40), 0.02)
    error = float(power(found.gain - gain).mean())
    assert error < 0.25 / 5 and 0.3 < float(found.variance.mean()) / error < 1.5
    assert (float(found.frequency.median()), float(found.rate.median())) == pytest.approx((0.1, 0.008), abs=0.005)


@pytest.mark.slow
def test_the_demappers_ratios_are_true_to_their_word():
    beliefs, clean = torch.zeros(20, FORMAT.coded_bits), received(60, 20)
    signs = demap(FORMAT, clean, beliefs).sign()
    ratios = demap(FORMAT, received(0, 20), beliefs) * signs
    assert float((ratios < 0).float().mean()) == pytest.approx(float(torch.sigmoid(-ratios.abs()).mean()), rel=0.15)


@pytest.mark.slow
def test_the_decoders_beliefs_help_the_demapper(monkeypatch):
    batch, decode = received(-0.7, 24), Decoder(FORMAT)
    in_turns = decode(batch)
    monkeypatch.setattr(tuning, "TURNS", ((sum(iterations for iterations, _ in tuning.TURNS), 0.0),))
    assert set(in_turns) <= {b"hello", None}
    assert in_turns.count(None) < decode(batch).count(None)


@pytest.mark.slow
def test_noise_decodes_to_nothing():
    assert Decoder(FORMAT)(received(-60, 4)) == [None] * 4
