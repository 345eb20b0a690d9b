"""Our bursts through another project's 3GPP TR 38.811 channels. It needs OpenNTN: `make test-openntn`."""

import runpy

import numpy as np
import pytest
import torch

import unfold
from tests.support import ROOT
from unfold.link.modem import demodulate

pytest.importorskip("openntn")


def written(path, snr_db):
    main = runpy.run_path(str(ROOT / "scripts/openntn.py"))["main"]
    main(["openntn", f"--out={path}", "--bursts=8", "--seed=2", f"--scenario.snr_db={snr_db}"])
    return np.load(path)


@pytest.mark.parametrize(("model", "snr_db"), [("refined", 10), ("whole", -11)])
def test_suburban_channels_are_decoded(model, snr_db, tmp_path):
    capture = written(tmp_path / "suburban.npz", snr_db)
    signal, truth = torch.from_numpy(capture["samples"]), capture["true_symbols"]
    detection = unfold.detect(
        signal if model == "whole" else demodulate(unfold.Scenario(), signal), capture["codes"], model
    )
    assert (truth[..., 0] >= 0).sum() >= 20
    assert (detection.symbols.numpy() != truth).any(-1).sum() <= 3  # lost or false
