from dataclasses import replace

import pytest
import torch

import unfold
from tests.support import SMALL
from unfold.errors import InputError
from unfold.link.array import antenna_positions, steering, to_angles
from unfold.numerics import phasor, power
from unfold.receivers.mp_gamp.attention import AttentionDenoiser, ToneSmoother, soft_projection
from unfold.receivers.mp_gamp.config import NetworkConfig
from unfold.receivers.registry import ModelSpec


def test_a_soft_projection_keeps_what_is_above_its_threshold():
    vectors = torch.linalg.qr(torch.randn(4, 4, dtype=torch.cfloat)).Q
    values = torch.tensor([100.0, 10, 1, 0])
    projection = soft_projection(vectors * values @ vectors.mH, torch.tensor(10.0))
    torch.testing.assert_close(projection, vectors * (values**2 / (values**2 + 100)) @ vectors.mH, atol=1e-3, rtol=0)


@pytest.mark.parametrize("same_device", [True, False])
def test_a_weak_path_borrows_its_direction_from_its_own_device_alone(same_device):
    beam = to_angles(steering(torch.tensor([0.3, -0.6]), antenna_positions(2, 3, torch.zeros(1))), 2) / 6**0.5
    path = torch.eye(5)[1, :, None, None] * phasor(torch.rand(8, 1)) * beam
    clean = torch.stack([30 * path, 1.5 * path])[None]
    r = clean + 0.3 * torch.randn_like(clean)
    denoiser = AttentionDenoiser(SMALL, NetworkConfig(), 0.5)
    projected, _ = denoiser.project(r, clean, torch.ones(1, 2, 2) if same_device else torch.eye(2)[None])
    strong, weak = power(projected - clean).sum((2, 3, 4))[0] / power(clean).sum((2, 3, 4))[0]
    assert strong < 1e-3
    assert (weak < 0.25) == same_device


def test_the_smoother_beats_the_wiener_filter_on_a_tone_at_any_scale():
    amplitudes = torch.tensor(SMALL.levels)[torch.randint(4, (1, 40, 8))]
    tone = phasor((torch.rand(1, 40, 1) - 0.5) * 0.16 * torch.arange(8))[..., None, None]
    noisy = tone + 0.1 * torch.randn_like(tone) / amplitudes[..., None, None]
    energy = 100 * amplitudes.square().sum(-1)
    wiener, attended = (
        power(ToneSmoother(SMALL, blend)(1e-9 * noisy, amplitudes, energy) * 1e9 - tone).mean() for blend in (0, 1)
    )
    assert attended < 0.7 * wiener


def test_with_its_gates_shut_it_is_unrolled():
    spec = ModelSpec(SMALL, network=NetworkConfig(layers=3, slots=9))
    plain, shut = spec.build().eval(), replace(spec, kind="attention", args={"blend": 0}).build().eval()
    shut.load_state_dict(plain.state_dict(), strict=False)
    y, codes, _ = unfold.simulate(SMALL, 2)
    torch.testing.assert_close(shut(y, codes)[:5], plain(y, codes)[:5], atol=1e-3, rtol=0)


def test_a_second_denoiser_is_refused():
    with pytest.raises(InputError, match="denoiser of its own"):
        ModelSpec(SMALL, "attention", NetworkConfig(denoiser="unfold.parts:Denoiser")).build()
