"""What `whole` promises: any link, any gain, no calibration, and results in physical units."""

from dataclasses import replace

import pytest
import torch

import unfold
from unfold.link.bursts import Simulator, stack
from unfold.link.scenario import Scenario
from unfold.numerics import padded, power
from unfold.receivers.baselines.oracles import WholeGenie
from unfold.receivers.losses import nmse, total
from unfold.receivers.registry import ModelSpec
from unfold.receivers.whole import WholeConfig
from unfold.sensing.paths import tuning
from unfold.sensing.paths.tracks import tracks_at

SPOT = {"elevation_deg": 30, "clock_ppm": 2, "dilation": True}
SHORT = {"devices": 10, "activity": 0.3, "frames": 4, "prefix": 96, "physical": True, "snr_db": 10}


def decoded(index=0, edit=lambda samples: samples, **link):
    scenario = Scenario(**link)
    simulator = Simulator(scenario)
    samples, codes, truth = simulator.sampled(index)
    with torch.inference_mode():
        detection = unfold.load_model("whole", **vars(scenario))(edit(samples), codes)
    assert all(value.isfinite().all() for value in detection.tensors().values())
    return detection, truth, simulator.transmission(index)


@pytest.mark.parametrize(
    "link",
    [
        {"snr_db": -8},
        {"snr_db": 60},
        SPOT | {"snr_db": 60},
        SPOT | {"snr_db": 0, "activity": 0.3},
        SPOT | {"ebn0_db": 17, "alphabet": "learned", "codes": "flat", "backoff_db": 3, "linewidth_hz": 2},
        SHORT | {"antenna_phase_deg": 180},
        SHORT | {"tone_db": 50, "dc_db": 40},
        SHORT | {"strangers": 3},
        SHORT | {"array_z": 1, "array_y": 1, "snr_db": 20},
        SHORT | {"prefix": 37},
        SHORT | {"prefix": 5, "snr_db": 20},
        SHORT | {"delay_bins": 15, "array_z": 3, "array_y": 2},
        SHORT | {"alphabet": [1, 2]},
        SHORT | {"profile": "B", "delay_spread_s": 2e-6},
    ],
    ids=str,
)
def test_every_packet_is_right(link):
    detection, truth, _ = decoded(**link)
    assert truth.active.sum() >= 2
    assert detection.symbols.equal(truth.symbols)
    assert detection.confidence[truth.active].min() > 0.5


def test_what_a_strong_device_leaves_behind_is_no_packet():
    detection, truth, _ = decoded(87, **SPOT, snr_db=60)
    assert detection.active.equal(truth.active)


def test_paths_come_in_physical_units():
    detection, truth, sent = decoded(snr_db=10)
    paths = detection.paths
    assert nmse(detection.taps, detection.channel, truth) < 2e-3
    assert abs(detection.unexplained_db) < 0.1
    for slot, device in enumerate(paths.devices[0, : truth.active.sum()].tolist()):
        path = sent.gain[device].abs().argmax()
        delay, doppler = sent.delay_samples[device, path], sent.doppler_hz[device, path]
        gain = sent.gain[device, path] * torch.exp(2j * torch.pi * doppler * (336 - delay) / 480e3)
        assert abs(paths.path_delays[0, slot, 0] - delay) < 0.02
        assert paths.path_taps[0, slot, 0] == delay % 16
        assert abs(paths.path_doppler_hz[0, slot, 0] - doppler) < 1
        assert paths.path_doppler_resolved[0, slot, 0]
        assert abs(paths.path_gains[0, slot, 0] - gain) < 0.05
        assert ((paths.cosines[0, slot] - sent.cosines[device] + 1) % 2 - 1).abs().max() < 0.01


def test_a_path_too_faint_for_a_comb_is_found_from_its_device(monkeypatch):
    simulator = Simulator(Scenario(snr_db=-22))
    sent = simulator.transmission(0)
    gain = torch.tensor([1, 0.2, 0], dtype=sent.gain.dtype).expand_as(sent.gain)
    sent = sent._replace(active=torch.arange(40) == 7, gain=gain)
    receiver, burst = unfold.load_model("whole"), simulator.sampled(0, sent=sent)[:2]
    assert receiver(*burst).paths.path_taps[0, 0, 1] == -1  # the packet is sure without it
    monkeypatch.setattr(tuning, "DOUBTFUL_CONFIDENCE", 1.0)
    paths = receiver(*burst).paths
    assert paths.path_doppler_hz[0, 0, :2].tolist() == pytest.approx(sent.doppler_hz[7, :2].tolist(), abs=20)


@pytest.mark.parametrize(
    "edit",
    [
        lambda samples: samples * 1e-25,
        lambda samples: samples * 1e25,
        lambda samples: samples * (torch.arange(16) != 5),
        lambda samples: samples + 100 * torch.randn_like(samples) * (torch.arange(16) == 5),
        lambda samples: samples * torch.logspace(-1, 1, 16) * torch.randn(16, dtype=torch.complex64).sgn() + 3,
    ],
    ids=["tiny", "huge", "a dead antenna", "a noisy antenna", "gains, phases and DC"],
)
def test_the_radio_does_not_matter(edit):
    detection, truth, _ = decoded(edit=edit, **SHORT)
    assert detection.symbols.equal(truth.symbols)


@pytest.mark.parametrize("edit", [lambda samples: samples, torch.zeros_like, torch.ones_like])
@pytest.mark.parametrize("link", [{}, {"tone_db": 20}])
def test_nobody_is_found_in_an_empty_burst(link, edit):
    detection, _, _ = decoded(edit=edit, **SHORT | link | {"activity": 0})
    assert not detection.active.any() and not detection.confidence.any()
    assert abs(detection.unexplained_db) < 0.2


@pytest.mark.parametrize("alphabet", [(1, 2, 3, 4), "learned"])
def test_a_peak_of_noise_is_no_packet_in_any_alphabet(alphabet):
    """The search lifts noise to a strength of 85 in one burst of some hundreds. A packet of twice that is found."""
    receiver, count = unfold.load_model("whole", alphabet=alphabet), 200
    book, zero = receiver.sensing.tables(Simulator(receiver.scenario).codes), torch.zeros(count, 1)
    empty = tracks_at(zero.long() - 1, zero, zero, zero, torch.ones(count, 1, 1) + 0j, book, receiver.sensing.grid)
    empty = empty._replace(frequencies=torch.zeros(count, 1, 4))
    noise, levels = (
        torch.randn(count, 1, 4, 16, dtype=torch.complex64),
        torch.tensor(receiver.scenario.levels, dtype=torch.complex64),
    )
    packet = noise + (torch.arange(noise.shape[2]) == 0)[:, None] * 3 * levels[torch.randint(4, (count, 1, 1, 16))]

    def share_found(amplitudes):
        tracks = empty._replace(device=empty.device + 1, amplitudes=amplitudes)
        return (
            (receiver.readout.packets(tracks, levels, book, receiver.sensing.grid, 1).activity_logits > 0)
            .float()
            .mean()
        )

    assert share_found(noise * (85 / power(noise).sum(-1, keepdim=True)).sqrt()) < 0.15
    assert share_found(packet) > 0.98


def test_strangers_are_left_unexplained():
    assert decoded(**SHORT | {"strangers": 3})[0].unexplained_db > 3


def test_a_burst_does_not_depend_on_its_batch():
    scenario = Scenario(**SHORT | {"snr_db": -8})
    simulator, receiver = Simulator(scenario), unfold.load_model("whole", **vars(scenario))
    bursts = [simulator.sampled(index, replace(scenario, activity=share)) for index, share in enumerate([0, 0.2, 0.9])]
    together = receiver(stack(bursts).samples, simulator.codes).tensors()
    for index, burst in enumerate(bursts):
        for name, alone in receiver(burst.samples, burst.codes).tensors().items():
            if name in ("taps", "channel"):  # a batch has as many as its fullest burst needs
                alone = padded(alone, together[name].shape[1], -1 if name == "taps" else 0)
            torch.testing.assert_close(together[name][index], alone[0], atol=0.02, rtol=0.01, msg=name)


def test_full_slots_are_reported():
    scenario = Scenario(**SHORT | {"activity": 0.9})
    detection = unfold.load_model("whole", slots=3, **vars(scenario))(*Simulator(scenario).sampled(0)[:2])
    assert detection.saturated.all() and detection.active.sum() == 3


def test_gradients_reach_the_constants_the_head_and_the_alphabet():
    scenario = Scenario(**SHORT | {"ebn0_db": 8, "alphabet": "learned"})
    receiver = ModelSpec(scenario, "whole", whole=WholeConfig(head_widths=(2,))).build()
    levels = receiver.levels.clone().requires_grad_()
    receiver.use_levels(levels)
    total(receiver.losses(*Simulator(scenario).sampled(0, levels=torch.view_as_complex(levels)))).backward()
    reached = [
        receiver.layers[0].constants.raw,
        receiver.sensing.em.sets[1].raw,
        receiver.readout.head.readout[-1].weight,
        levels,
    ]
    assert all(weights.grad.ne(0).any() for weights in reached)
    assert all(weights.grad.isfinite().all() for weights in receiver.parameters() if weights.grad is not None)


@pytest.mark.parametrize("alphabet", [(1, 2, 3, 4), "learned"])
def test_the_genie_separates_a_crowded_spot(alphabet):
    scenario = Scenario(**SPOT, frames=2, snr_db=10, activity=0.3, alphabet=alphabet)
    simulator, genie = Simulator(scenario), WholeGenie(scenario)
    samples, codes, truth = simulator.sampled(0)
    genie.reveal([simulator.transmission(0)], truth)
    assert genie(samples, codes).symbols.equal(truth.symbols)


@pytest.mark.parametrize("prefix", [5, 96])
def test_every_tensor_follows_the_input_device(prefix):
    scenario = Scenario(**SHORT | {"prefix": prefix, "tone_db": 20, "snr_db": -5})
    receiver = ModelSpec(scenario, "whole", whole=WholeConfig(head_widths=(2,))).build().eval()
    simulator, genie = Simulator(scenario), WholeGenie(scenario)
    samples, codes, truth = simulator.sampled(0)
    genie.reveal([simulator.transmission(0)], truth)
    for model in (receiver, genie):
        expected = model(samples, codes)
        with torch.device("meta"):  # a tensor made without naming its device would land here, and spoil the result
            found = model(samples, codes)
        torch.testing.assert_close(found.tensors(), expected.tensors())


@pytest.mark.parametrize(("sent", "read"), [((1, 2, 3, 4), "learned"), ("learned", (1, 2, 3, 4))])
def test_the_wrong_alphabet_gets_no_confidence(sent, read):
    scenario = Scenario(**SHORT, alphabet=sent)
    samples, codes, truth = Simulator(scenario).sampled(0)
    detection = unfold.load_model("whole", **vars(scenario) | {"alphabet": read})(samples, codes)
    assert detection.active.equal(truth.active) and detection.confidence.max() < 0.3
