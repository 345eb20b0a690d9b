import pytest
import torch

from tests.support import SMALL
from unfold.dsp.scale_fit import fit_scale


def test_scale_fit_is_calibrated_at_any_gain():
    levels, symbols = torch.tensor(SMALL.levels), torch.randint(4, (400, 16))
    gain = 10 ** (4 * torch.rand(400, 1) - 2)
    probabilities = fit_scale(gain * (levels[symbols] + 0.12 * torch.randn(400, 16)), (0.12 * gain) ** 2, levels).exp()
    confidence, decided = probabilities.max(-1)
    assert (decided == symbols).float().mean() > 0.85
    assert confidence.mean() == pytest.approx((decided == symbols).float().mean().item(), abs=0.015)
