"""Every form of a capture gives the clean file's decisions, and bad ones get a clear message."""

import io
import json
import pickle
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import sigmf

from tests.support import SMALL_FLAGS, unfold

SIZES = [flag for flag in SMALL_FLAGS if "devices" not in flag and "frames" not in flag]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("capture") / "clean.npz"
    unfold("simulate", f"--out={path}", "--bursts=3", *SMALL_FLAGS, "--scenario.snr_db=20")
    data = dict(np.load(path))
    assert data["true_active"][0].any()
    return data


def decode(path, *flags):
    unfold("detect", path, f"--out={path.parent}/result.npz", *flags)
    return np.load(path.parent / "result.npz")


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            file[name] = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "é a.MAT": lambda path, arrays: scipy.io.savemat(path, arrays, appendmat=False),
    "v73.mat": save_v73,
}
FORMS = {
    "double, other case": lambda y, codes: {"Y": y.astype(complex), "Codes": codes.astype(complex)},
    "faint": lambda y, codes: {"y": y * 1e-7, "codes": codes * 40},
    "loud, column-major": lambda y, codes: {"y": np.asfortranarray(y * 3e4), "codes": codes / 40},
    "centred Doppler": lambda y, codes: {"y": np.fft.fftshift(y, 2), "codes": np.fft.fftshift(codes, 2)},
    "no batch axis": lambda y, codes: {"y": y[0], "codes": codes},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_the_same_capture(name, form, clean, tmp_path):
    WRITERS[name](tmp_path / name, FORMS[form](clean["y"], clean["codes"]))
    symbols = decode(tmp_path / name, *SIZES)["symbols"]
    np.testing.assert_array_equal(symbols, clean["true_symbols"][: 1 if form == "no batch axis" else 3])


@pytest.mark.parametrize("ones", [["array_z", "array_y"], ["frames"], ["devices"], ["devices", "frames"]])
def test_dropped_singleton_axes(ones, tmp_path):
    flags = [*SMALL_FLAGS, "--scenario.activity=1", "--scenario.devices=2", *(f"--scenario.{name}=1" for name in ones)]
    unfold("simulate", f"--out={tmp_path}/whole.npz", "--bursts=3", *flags)
    whole = np.load(tmp_path / "whole.npz")
    scipy.io.savemat(tmp_path / "squeezed.mat", {key: whole[key].squeeze() for key in ("y", "codes")})
    expected = decode(tmp_path / "whole.npz")["symbols"]
    assert (expected >= 0).any()
    np.testing.assert_array_equal(decode(tmp_path / "squeezed.mat", *flags)["symbols"], expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("a.npz", ["--samples"]),
        ("a.mat", []),
        ("a.mat", ["--samples"]),
        ("a.sigmf-meta", []),
        ("a.sigmf-data", ["--datatype=ci16"]),
    ],
)
def test_what_simulate_writes_detect_reads(name, flags, clean, tmp_path):
    unfold("simulate", f"--out={tmp_path / name}", "--bursts=3", *SMALL_FLAGS, "--scenario.snr_db=20", *flags)
    codes = [f"--codes={tmp_path}/a.codes.npz"] if "sigmf" in name else []
    if codes:
        sigmf.fromfile(tmp_path / "a.sigmf-meta").validate()
    np.testing.assert_array_equal(decode(tmp_path / name, *codes)["symbols"], clean["true_symbols"])


@pytest.mark.slow
def test_result_table_plot_and_warning(clean, tmp_path, capsys):
    np.savez(tmp_path / "a.npz", **clean)
    result = decode(tmp_path / "a.npz", "--plot")
    printed = capsys.readouterr()
    assert list(result)[:5] == ["active", "symbols", "probabilities", "taps", "channel"]
    assert " ".join(map(str, clean["true_symbols"][clean["true_active"]][0])) in printed.out
    assert (tmp_path / "result.png").stat().st_size > 10_000
    assert "warning" not in printed.err
    unfold("detect", tmp_path / "a.npz", f"--out={tmp_path}/result.mat")
    for key, value in scipy.io.loadmat(tmp_path / "result.mat", variable_names=list(result)[:5]).items():
        assert key.startswith("__") or np.array_equal(value, result[key])
    assert decode(tmp_path / "a.npz", "--slots=1")["saturated"].any()
    assert "overloaded" in capsys.readouterr().err


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def spoiled(y, value):
    y = y.copy()
    y[1, 2, 3, 4, 5] = value
    return y


BAD = {
    "has no `codes`": lambda y, codes: {"y": y},
    "neither `y` nor `samples`; it holds rx, codes": lambda y, codes: {"rx": y, "codes": codes},
    "[B, 4, 5, 8, 6], where Q comes from the codes; found [3, 6, 5, 8, 6]": lambda y, codes: {
        "y": y,
        "codes": codes[:, :4],
    },
    "expected shape [U, Q, 5, 8], found [6, 6, 8, 5]": lambda y, codes: {"y": y, "codes": codes.swapaxes(2, 3)},
    "found [0, 6, 5, 8, 6]": lambda y, codes: {"y": y[:0], "codes": codes},
    "[B, 960, 6]": lambda y, codes: {"samples": y.reshape(3, -1, 6), "codes": codes},
    "real-valued": lambda y, codes: {"y": y.real, "codes": codes},
    "NaN or infinity in single precision, first at index [1, 2, 3, 4, 5]": lambda y, codes: {
        "y": spoiled(y, np.nan),
        "codes": codes,
    },
    "y holds NaN or infinity": lambda y, codes: {"y": spoiled(y, np.inf), "codes": codes},
    "pickled": lambda y, codes: {"y": np.array([Bomb()]), "codes": codes},
    "format version 5": lambda y, codes: {"y": y, "codes": codes, "format_version": 5},
    "both Codes and CODES": lambda y, codes: {"y": y, "Codes": codes, "CODES": codes},
}


@pytest.fixture
def refusal(tmp_path, refused):
    """The message for a bad capture, which must name it and leave an earlier result alone."""

    def run(name, *flags):
        (tmp_path / "result.npz").write_text("earlier")
        before = set(tmp_path.iterdir())
        message = refused("detect", tmp_path / name, f"--out={tmp_path}/result.npz", "--overwrite", *SIZES, *flags)
        assert str(tmp_path / name.split(".")[0]) in message
        assert message.count("\n") == 1
        assert (set(tmp_path.iterdir()), (tmp_path / "result.npz").read_text()) == (before, "earlier")
        return message

    return run


@pytest.mark.parametrize("cause", BAD)
def test_bad_arrays(cause, clean, tmp_path, refusal):
    np.savez(tmp_path / "bad.npz", **BAD[cause](clean["y"], clean["codes"]))
    assert cause in refusal("bad.npz")


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0, 0.3, 0.95])
def test_truncated_files(name, kept, clean, tmp_path, refusal):
    WRITERS[name](tmp_path / name, {"y": clean["y"], "codes": clean["codes"]})
    data = (tmp_path / name).read_bytes()
    (tmp_path / name).write_bytes(data[: int(kept * len(data))])
    assert "truncated" in refusal(name)


def test_missing_pickled_and_unknown_files(tmp_path, refusal):
    (tmp_path / "pickle.npz").write_bytes(pickle.dumps(Bomb()))
    assert "cannot be read" in refusal("pickle.npz")
    assert "no such file" in refusal("absent.npz")
    (tmp_path / "capture.txt").write_text("no samples")
    assert ".sigmf-meta" in refusal("capture.txt")


def test_huge_arrays_are_refused_from_their_headers(tmp_path, refusal):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c8", "fortran_order": False, "shape": (10**9, 6, 5, 8, 6)})
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("y.npy", header.getvalue())
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        file.create_dataset("y", (6, 8, 5, 6, 10**9), "c8", chunks=True)
    assert "exceeds the limit" in refusal("huge.npz")
    assert "exceeds the limit" in refusal("huge.mat")


def test_bad_recordings(tmp_path, refusal):
    unfold("simulate", f"--out={tmp_path}/a.sigmf-meta", "--bursts=2", *SMALL_FLAGS)
    meta, data, codes = tmp_path / "a.sigmf-meta", tmp_path / "a.sigmf-data", f"--codes={tmp_path}/a.codes.npz"
    assert "--codes" in refusal("a.sigmf-meta")
    assert "`unfold listen` resamples" in refusal("a.sigmf-meta", codes, "--scenario.spacing_hz=15000")
    data.write_bytes(data.read_bytes()[:-480])
    assert "truncated" in refusal("a.sigmf-meta", codes)
    metadata = json.loads(meta.read_text())
    del metadata["global"]["core:sha512"]
    meta.write_text(json.dumps(metadata))
    assert "on 4 channels, found 1910 samples on 6" in refusal("a.sigmf-meta", codes, "--scenario.array_y=2")
    meta.write_text(json.dumps(metadata).replace("cf32", "rf32"))
    assert "real-valued" in refusal("a.sigmf-meta", codes)


def test_output_cannot_replace_the_capture_and_flags_are_not_ignored(clean, tmp_path, refused):
    np.savez(tmp_path / "a.npz", **clean)
    assert "overwritten" in refused("detect", tmp_path / "a.npz", f"--out={tmp_path}/a.npz")
    assert "3 frames" in refused("detect", tmp_path / "a.npz", f"--out={tmp_path}/b.npz", "--scenario.frames=3")
