"""What an export takes, what it refuses, and what it replaces. The receiver is tiny, so that tracing is quick."""

from pathlib import Path

import pytest
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations, prune

import unfold
from tests.support import SMALL
from unfold import InputError
from unfold.io.files import locked
from unfold.parts import Beliefs, Receiver

pytestmark = [
    pytest.mark.usefixtures("in_scratch_folder"),
    pytest.mark.filterwarnings("ignore:.*(torch.jit.load|weight_norm)"),
]
COMPUTED = {
    "weight_norm": nn.utils.weight_norm,
    "spectral_norm": nn.utils.spectral_norm,
    "pruned": lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
    "parametrized weight_norm": parametrizations.weight_norm,
    "orthogonal": parametrizations.orthogonal,
}


class Tiny(Receiver):
    def __init__(self, scenario, wrap=lambda layer: layer):
        super().__init__(scenario)
        self.layer = wrap(nn.Linear(scenario.antennas, len(self.levels)))

    def beliefs(self, y: Tensor, codes: Tensor) -> Beliefs:
        logits = self.layer(y.real.mean(2))  # the link has as many frames as devices
        return self.without_channel(logits.sum((2, 3)), logits)


def burst():
    y, codes, _ = unfold.simulate(SMALL, 2)
    return torch.view_as_real(y).clone(), torch.view_as_real(codes)


@pytest.mark.parametrize("kind", COMPUTED)
def test_a_loaded_model_with_computed_weights_exports_and_is_left_as_it_was(kind):
    model, (y, codes) = Tiny(SMALL, COMPUTED[kind]).eval(), burst()
    names = list(model.state_dict())
    unfold.export(model, "a.pt")
    expected = model(torch.view_as_complex(y), torch.view_as_complex(codes)).probabilities
    torch.testing.assert_close(torch.jit.load("a.pt")(y, codes)[2], expected)
    assert list(model.state_dict()) == names and expected.requires_grad


@pytest.mark.parametrize("name", ["a.pt", pytest.param("a.pt2", marks=pytest.mark.slow)])
def test_a_burst_that_is_not_finite_fails(name):
    for _ in range(2):  # an export replaces an export
        unfold.export(Tiny(SMALL), name)
    model, (y, codes) = torch.jit.load(name) if name == "a.pt" else torch.export.load(name).module(), burst()
    assert model(y, codes)[2].isfinite().all()
    for value in (torch.nan, torch.inf):
        y[1, 0, 0, 0, 0, 0] = value
        with pytest.raises((RuntimeError, torch.jit.Error), match="NaN or infinity"):
            model(y, codes)


def test_another_file_is_replaced_only_on_request_and_by_one_writer():
    torch.save({"mine": torch.ones(1)}, "a.pt")
    with pytest.raises(InputError, match="--overwrite"):
        unfold.export(Tiny(SMALL), "a.pt")
    with locked(Path("a.pt")), pytest.raises(InputError, match="another command"):
        unfold.export(Tiny(SMALL), "a.pt", overwrite=True)
    assert "mine" in torch.load("a.pt")
    unfold.export(Tiny(SMALL), "a.pt", overwrite=True)
    assert len(torch.jit.load("a.pt")(*burst())) == 5
