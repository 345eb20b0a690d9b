"""Raw samples of any length and layout, alphabets in any form, and codes files."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch

import unfold as api
from tests.support import SMALL, SMALL_FLAGS, SMALL_LINK, unfold
from unfold.errors import InputError, InputWarning
from unfold.io.captures.capture import read_capture
from unfold.io.captures.codebook import read_codes
from unfold.io.captures.corrections import Correction
from unfold.io.recordings.recorder import write_recording
from unfold.link.bursts import Simulator, stack
from unfold.receivers.interface import Receiver

pytestmark = pytest.mark.filterwarnings("error::unfold.errors.InputWarning")
LINK = replace(SMALL, snr_db=20)
SAMPLES, CODES, TRUTH = stack([Simulator(LINK).sampled(index) for index in range(3)])
X, STREAM = SAMPLES.numpy(), SAMPLES.flatten(0, 1).numpy()


@pytest.fixture
def read(tmp_path):
    np.save(tmp_path / "codes.npy", CODES)

    def save_and_read(samples, segments=None, **correction):
        path = tmp_path / ("a.npy" if segments is None else "a.sigmf-meta")
        if segments is None:
            np.save(path, samples)
        else:
            write_recording(path, [samples.reshape(-1, 6)], 240e3)
            captures = [dict(zip(("core:sample_start", "core:global_index"), one, strict=False)) for one in segments]
            path.write_text(json.dumps(json.loads(path.read_text()) | {"captures": captures}))
        return read_capture(path, tmp_path / "codes.npy", SMALL, {}, correction=Correction(**correction)).signal.numpy()

    return save_and_read


def padded(before, after):
    return np.pad(X, ((0, 0), (before, after), (0, 0)))


@pytest.mark.parametrize(
    ("samples", "segments", "correction", "said"),
    [
        (STREAM, None, {}, None),
        (np.pad(STREAM, ((0, 77), (0, 0))), None, {}, "77 samples at its end do not fill a burst of 960"),
        (padded(0, 50), None, {}, "150 samples at the ends of its 3 segments"),
        (padded(50, 0), None, {"start": 50}, None),
        (np.pad(STREAM, ((2000, 0), (0, 0))), None, {"start": 2000}, None),
        (STREAM.T, None, {}, "is read as --axes=Na,time"),
        (X.transpose(1, 2, 0), None, {}, "is read as --axes=time,Na,B"),
        (X.transpose(1, 2, 0), None, {"axes": "time, na, B"}, None),
        (1j * X.conj(), None, {"swap_iq": True}, None),
        (X, [(start,) for start in range(0, 2880, 100)], {}, None),
        (X, [(0, 7), (1000, 1007)], {}, None),
        (X, [(0,), (1000,)], {}, "so they are joined"),
        (padded(0, 50), [(0,), (1010,), (2020,)], {}, "150 samples"),
        (np.pad(STREAM, ((40, 0), (0, 0))), [(40,)], {}, "40 samples"),
        (padded(0, 320), [(0, 0), (1280, 5000), (2560, 9000)], {}, "960 samples"),
        (padded(0, 320), [(0,), (1280,), (2560,)], {"triggered": True}, "960 samples"),
    ],
)
def test_bursts_are_cut_from_samples_in_any_layout(samples, segments, correction, said, read, recwarn):
    np.testing.assert_array_equal(read(samples, segments, **correction), X)
    assert [said in str(warning.message) for warning in recwarn] == [True] * bool(said)


def test_a_burst_that_began_before_the_capture_is_filled(read):
    with pytest.warns(InputWarning, match="100 samples are missing from the first or last bursts"):
        found = read(STREAM[100:], start=-100).reshape(-1, 6)
    np.testing.assert_array_equal(found, np.concatenate([0 * STREAM[:100], STREAM[100:]]))
    with pytest.raises(InputError, match="no whole burst"):
        read(STREAM, start=2800)
    with pytest.raises(InputError, match="--axes must name"):
        read(STREAM, axes="time,time")


def test_python_takes_samples_with_or_without_a_batch_axis():
    model = api.load_model("refined", **SMALL_LINK)
    assert TRUTH.active.any()
    for samples, count in ((SAMPLES, 3), (STREAM, 3), (SAMPLES[0], 1)):
        assert api.detect(samples, CODES, model).symbols.equal(TRUTH.symbols[:count])
    assert api.detect(SAMPLES, CODES, model, alphabet=[1, 3], check=False).probabilities.shape[-1] == 2


def test_a_receiver_gets_the_form_that_it_reads():
    class Raw(Receiver):
        reads = "samples"

        def beliefs(self, samples, codes):
            assert samples.equal(SAMPLES)
            return self.without_channel(torch.ones(3, 6), torch.zeros(3, 6, 8, 4))

    assert api.detect(STREAM, CODES, Raw(SMALL)).active.all()
    with pytest.raises(InputError, match="a model that reads `y`"):
        api.detect(Simulator(LINK).burst(0).y, CODES, Raw(SMALL))


@pytest.mark.parametrize("scale", [1e-9, -300, 2j])
@pytest.mark.parametrize("where", ["a.npz", "codes.npz"])
def test_an_alphabet_s_order_is_the_index(scale, where, tmp_path):
    y, codes, truth = Simulator(replace(LINK, alphabet=(1, 2, 5))).bursts(range(3))
    files = {"a.npz": {"y": y}, "codes.npz": {"codes": codes}}
    files[where]["alphabet"] = scale * np.array([[5], [1], [2]])
    for name, arrays in files.items():
        np.savez(tmp_path / name, **arrays)
    unfold("detect", tmp_path / "a.npz", f"--codes={tmp_path}/codes.npz", f"--out={tmp_path}/b.npz", *SMALL_FLAGS)
    result, sent = np.load(tmp_path / "b.npz"), truth.active.numpy()
    np.testing.assert_array_equal(result["symbols"], np.array([1, 2, 0, -1])[truth.symbols])
    np.testing.assert_array_equal(result["probabilities"].argmax(-1)[sent], result["symbols"][sent])
    channel = truth.channel(torch.from_numpy(result["taps"])).numpy() * abs(scale) / scale
    assert np.linalg.norm(result["channel"] - channel) < 0.2 * np.linalg.norm(channel)
    assert result["confidence"][sent].min() > 0.5
    assert result["unexplained_db"].shape == (3,)


@pytest.mark.parametrize(
    ("levels", "cause"),
    [
        ([0, 1, 2], "differ from each other and from 0"),
        ([1, np.nan], "must be finite"),
        (np.ones((3, 3)), "2 to 64 levels"),
        ([-3, 1, 2], "cannot decode a complex alphabet"),
    ],
)
def test_alphabets_that_cannot_be_used(levels, cause, tmp_path, refused):
    np.savez(tmp_path / "a.npz", samples=X, codes=CODES, alphabet=levels)
    command = ["detect", tmp_path / "a.npz", f"--out={tmp_path}/b.npz", "--model=refined", *SMALL_FLAGS]
    assert cause in refused(*command)
    unfold(*command, "--scenario.alphabet=[1,2,3,4]")


def test_a_codes_file_gives_its_link(tmp_path):
    unfold(
        "simulate",
        f"--out={tmp_path}/a.mat",
        "--bursts=1",
        "--seed=0",
        *SMALL_FLAGS,
        "--scenario.alphabet=[[0,2],[1,0]]",
    )
    book = read_codes(tmp_path / "a.mat", {"snr_db": 3})
    assert book.codes.equal(CODES)
    assert book.alphabet == ((0, 1), (0.5, 0))
    assert book.scenario == replace(SMALL, alphabet=book.alphabet, snr_db=3)
    np.save(tmp_path / "a.npy", X)
    assert read_capture(tmp_path / "a.npy", tmp_path / "a.mat", api.Scenario(), {}).scenario.prefix == SMALL.prefix
    np.save(tmp_path / "b.npy", np.ones((3, 2, 7, 16)))
    assert read_codes(tmp_path / "b.npy")[1:3] == (None, api.Scenario(devices=3, frames=2))


@pytest.mark.slow
def test_every_flag_works_on_raw_samples(tmp_path, capsys, refused):
    levels = np.array([1 + 0.7j, -0.3 - 0.7j, 1 - 0.7j, -0.3 + 0.7j])
    samples, codes, truth = stack([Simulator(replace(LINK, alphabet=levels)).sampled(index) for index in range(2)])
    np.savez(tmp_path / "a.npz", samples=samples, codes=codes, alphabet=40 * levels)
    unfold("detect", tmp_path / "a.npz", f"--out={tmp_path}/b.mat", "--plot", "--slots=5", *SMALL_FLAGS)
    result, printed = scipy.io.loadmat(tmp_path / "b.mat"), capsys.readouterr()
    np.testing.assert_array_equal(result["symbols"], truth.symbols)
    assert {"path_delays", *api.detect(X, CODES, api.load_model("refined", **SMALL_LINK)).tensors()} <= set(result)
    assert result["devices"].shape[1] <= 5
    assert ("confidence" in printed.out, printed.err) == (True, "")
    assert (tmp_path / "b.png").stat().st_size > 10_000
    np.savez(tmp_path / "y.npz", y=Simulator(LINK).burst(0).y, codes=CODES)
    command = ["detect", tmp_path / "y.npz", f"--out={tmp_path}/b.npz", "--model=whole", *SMALL_FLAGS]
    assert "a model that reads `y`" in refused(*command)


def test_python_chooses_a_model_for_samples_and_takes_an_alphabet():
    samples, codes, truth = Simulator(api.Scenario(alphabet=(1, 2, 5))).sampled(0)
    result = api.detect(samples[0], codes, alphabet=[50, 10, 20])
    assert truth.active.any()
    assert result.symbols.equal(torch.tensor([1, 2, 0, -1])[truth.symbols])
    assert result.paths.path_delays.max() > 16
