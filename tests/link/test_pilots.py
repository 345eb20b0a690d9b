"""Dither, pilots, the standard alphabets, the scrambler and Saleh's amplifier."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import SMALL
from unfold import InputError, Scenario
from unfold.errors import InputWarning
from unfold.link.band import Band
from unfold.link.bursts import Simulator
from unfold.link.draw import draw_scrambler
from unfold.link.impairments import amplify
from unfold.link.payload import payload_of, symbols_of
from unfold.link.sender import packet_samples


def test_dither_moves_each_device_within_the_search_and_changes_no_other_draw():
    plain = Scenario(devices=400, physical=True, clock_ppm=1)
    dithered = replace(plain, dither_hz=15e3)
    before, after = (Simulator(scenario).transmission(3)._asdict() for scenario in (plain, dithered))
    shift = after.pop("doppler_hz") - before.pop("doppler_hz")
    assert all(before[key].equal(after[key]) for key in before)
    assert shift.std(1).max() < 1e-6 and -15e3 <= shift.min() < -14e3 and 14e3 < shift.max() <= 15e3
    assert dithered.search_doppler_hz == plain.search_doppler_hz + 15e3


def test_each_packet_that_is_sent_has_a_dither_of_its_own():
    def sent(dither_hz, seed):
        return packet_samples(
            Band.of(replace(SMALL, dither_hz=dither_hz)), Simulator(SMALL).codes, 0, "1be4", seed=seed
        )

    turns = [sent(5e3, seed) * sent(0, seed).conj() for seed in range(8)]
    shifts = [float((turn[1:] * turn[:-1].conj()).sum().angle()) / (2 * math.pi * SMALL.sample_s) for turn in turns]
    assert shifts == pytest.approx([5e3 * np.random.default_rng(seed).uniform(-1, 1) for seed in range(8)], abs=1)
    assert not sent(5e3, None).equal(sent(5e3, None))
    with pytest.raises(InputError, match="--rate_hz of at least 250000"):
        packet_samples(Band.of(replace(SMALL, dither_hz=5e3), 240e3, -105e3), Simulator(SMALL).codes, 0, "1be4")


@pytest.mark.parametrize("name", ["qpsk", "8psk", "16qam"])
def test_a_standard_alphabet_has_gray_labels_and_is_ambiguous_without_pilots(name):
    scenario = Scenario(alphabet=name)
    levels = np.array(scenario.levels)
    distance = abs(levels[:, None] - levels) + 9 * np.eye(len(levels))
    assert {int(one ^ other).bit_count() for one, other in np.argwhere(distance < 1.01 * distance.min())} == {1}
    with pytest.warns(InputWarning, match="ambiguous"):
        scenario.warn_if_ambiguous()
    assert not any(link.ambiguous for link in (replace(scenario, pilots=1), Scenario(), Scenario(alphabet="learned")))


def test_eb_counts_the_pilots_energy_and_only_the_payloads_bits():
    link = Scenario(devices=300, activity=1, frames=1, array_z=1, array_y=1, alphabet="16qam", pilots=4, codes="flat")
    symbols = Simulator(link).transmission(0).symbols
    assert not symbols[:, :4].any() and symbols[:, 4:].any(0).all() and link.packet_bits == 48
    energy = torch.tensor(link.levels)[symbols].abs().square().mean() * link.symbol_samples
    assert link.bit_energy == pytest.approx(float(energy) / 48, rel=0.02)
    with pytest.raises(InputError, match="pilots must be between 0 and 15"):
        Scenario(pilots=16)


@pytest.mark.parametrize(("pilots", "payload"), [(0, "0x00000000"), (0, "0xffffffff"), (2, "0x0000001")])
def test_a_scrambled_payload_uses_every_level_and_leaves_the_pilots_alone(pilots, payload):
    link = Scenario(pilots=pilots)
    scrambler = draw_scrambler(link, np.random.default_rng(0))
    for device in range(link.devices):
        symbols = symbols_of(payload, link, scrambler, device)
        assert not symbols[:pilots].any() and len(symbols.unique()) == 4
        assert payload_of(symbols, link, scrambler, device) == payload


def test_salehs_amplifier_peaks_at_the_saturation_power_and_turns_the_phase():
    drive = torch.linspace(1e-3, 6, 2000).cdouble()
    sent = amplify(Scenario(backoff_db=3, amplifier="saleh"), drive, 1)
    assert (sent[0] / drive[0]).item() == pytest.approx(1, abs=1e-5)
    peak = sent[sent.abs().argmax()]
    assert (20 * peak.abs().log10().item(), peak.angle().rad2deg().item()) == pytest.approx((3, 22.4), abs=0.1)
