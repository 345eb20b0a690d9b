"""MATLAB workspaces: what we need is found among much else, and the rest is left alone."""

import io
import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.support import SMALL
from unfold.errors import InputError, InputWarning
from unfold.io.captures.capture import read_capture
from unfold.io.captures.variables import list_variables

pytestmark = pytest.mark.filterwarnings("error::unfold.errors.InputWarning")
RNG = np.random.default_rng(0)
SAMPLES, CODES = ((RNG.normal(size=(*shape, 2)) @ [1, 1j]).astype("c8") for shape in ((2, 960, 6), (6, 6, 5, 8)))
OBJECT = "an object"  # a string, datetime or table


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(name, value):
    def head(kind, *shape):
        sizes = element(5, struct.pack(f"<{len(shape)}i", *shape)) * bool(shape)
        return element(6, struct.pack("<II", kind, 0)) + sizes + element(1, name.encode())

    if value is OBJECT:
        handle = matrix("", np.array([[0xDD000000], [2], [1], [1], [1], [1]], "u4"))
        return element(14, head(17) + element(1, b"MCOS") + element(1, b"datetime") + handle)
    if value is None:  # an empty field
        return element(14, b"")
    if isinstance(value, dict):
        names = element(5, struct.pack("<i", 32)) + element(1, b"".join(key.encode().ljust(32, b"\0") for key in value))
        return element(14, head(2, 1, 1) + names + b"".join(matrix("", field) for field in value.values()))
    scipy.io.savemat(file := io.BytesIO(), {name or "x": value})
    return file.getvalue()[128:]


def version5(path, variables, compressed=False):
    parts = [matrix(name, value) for name, value in variables.items()]
    parts = [struct.pack("<II", 15, len(data)) + data for data in map(zlib.compress, parts)] if compressed else parts
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + b"".join(parts))


def version73(path, variables):
    def put(group, name, value):
        label = "double"
        if isinstance(value, dict):
            node, label = group.create_group(name), "struct"
            for item in value.items():
                put(node, *item)
        elif value is OBJECT or value is None:
            node = group.create_dataset(name, data=np.zeros(6, "u4"))
            node.attrs["MATLAB_empty" if value is None else "MATLAB_object_decode"] = 3
        elif isinstance(value, str):
            node, label = group.create_dataset(name, data=np.array([*map(ord, value)], "u2")[:, None]), "char"
        elif scipy.sparse.issparse(value):
            node = group.create_group(name)
        elif (value := np.atleast_2d(value).T).dtype == object:
            node, label = group.create_dataset(name, (2, 1), h5py.ref_dtype), "cell"
        else:
            pairs = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            node = group.create_dataset(name, data=pairs if np.iscomplexobj(value) else value)
        node.attrs["MATLAB_class"] = np.bytes_(label)

    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for item in variables.items():
            put(file, *item)


@pytest.fixture(params=["v6", "v7", "v7.3"])
def read(request, tmp_path):
    def save_and_read(variables, **options):
        path = tmp_path / "workspace.mat"
        version73(path, variables) if request.param == "v7.3" else version5(path, variables, request.param == "v7")
        return read_capture(path, None, SMALL, {}, **options)

    return save_and_read


CLUTTER = {"when": OBJECT, "note": "pass 3", "list": np.array([1, "a"], object), "mask": scipy.sparse.eye(3).tocsc()}
BOTH = {"samples": SAMPLES, "codes": CODES}
WORKSPACES = {
    "objects first": CLUTTER | BOTH,
    "in a struct": {"pos": {"y": 2.0}, "cap": CLUTTER | {"none": None} | BOTH},
    "in two structs": {"log": {"rx": {"Samples": SAMPLES}}, "cfg": {"samples": 960, "codes": CODES}, "codes": "gold"},
    "a plot's y": {"y": np.arange(99.0), "rx": BOTH},
    "a complex y": {"y": SAMPLES[0, :, 0]} | BOTH,
    "its own codes": {"codes": CODES[::-1], "run": BOTH, "old": {"codes": CODES * 2}},
    **{
        f"its own scenario {index}": BOTH | {"scenario": scenario, "format_version": 1.0}
        for index, scenario in enumerate([OBJECT, {"name": "rural"}, "rural", 3, CLUTTER["list"]])
    },
}


@pytest.mark.parametrize("workspace", WORKSPACES)
def test_the_capture_is_found(workspace, read):
    capture = read(WORKSPACES[workspace])
    np.testing.assert_array_equal(capture.signal, SAMPLES)
    np.testing.assert_array_equal(capture.codes, CODES)
    assert capture.scenario == SMALL


def test_a_capture_of_ours_that_was_loaded_into_a_struct(read):
    stored = {"format_version": 1, "scenario": '{"prefix": 8, "delay_bins": 8, "doppler_bins": 5, "array_z": 2}'}
    capture = read({"s": stored | {"samples": np.ones((480, 8), complex), "codes": CODES, "alphabet": [2, 1]}})
    assert (capture.scenario.prefix, capture.scenario.alphabet) == (8, ((1, 0), (0.5, 0)))
    with pytest.warns(InputWarning, match="not written by leo-unfold"):
        read(BOTH | stored | {"scenario": '{"site": "roof"}'})
    with pytest.raises(InputError, match=r"found 'abc'. If that variable is not the alphabet"):
        read(BOTH | {"alphabet": "abc"})


def test_of_y_and_samples_the_receiver_s_own_is_read(read):
    both = BOTH | {"y": np.ones((2, 6, 5, 8, 6), complex)}
    assert (read(both).name, read(both, prefer="samples").name) == ("y", "samples")


def test_a_radios_complex_integers_in_version_73(tmp_path):
    whole = (SAMPLES * 1000).round()
    version73(path := tmp_path / "a.mat", {"codes": CODES})
    with h5py.File(path, "a") as file:
        file["samples"] = np.rec.fromarrays([whole.T.real, whole.T.imag], formats="i2,i2", names="real,imag")
    np.testing.assert_array_equal(read_capture(path, None, SMALL, {}).signal, whole)


def test_axes_of_length_one_keep_their_meaning(read):
    assert read({"samples": SAMPLES, "codes": CODES[:, :1]}).codes.shape == (6, 1, 5, 8)


def test_a_choice_is_left_to_the_user(read):
    two = {"run1": {"samples": SAMPLES[::-1]}, "run2": {"samples": SAMPLES}, "rx": SAMPLES[0], "codes": CODES}
    with pytest.raises(InputError, match=r"both run1.samples and run2.samples.*--variable"):
        read(two)
    np.testing.assert_array_equal(read(two, variable="run2.samples").signal, SAMPLES)
    np.testing.assert_array_equal(read(two, variable="rx").signal, SAMPLES[:1])
    with pytest.raises(InputError, match=r"samples is a MATLAB .*; save it as a full numeric array"):
        read({"samples": CLUTTER["list"], "codes": CODES})


@pytest.mark.parametrize(
    "head", [b"# Created by Octave 8.4.0\n# name: y", b"Octave-1-L\0", b"\x1f\x8b\x08", b"   1.0e+00   2.5e-01\n" * 2]
)
def test_other_formats_are_told_how_to_save_again(head, tmp_path):
    (tmp_path / "a.mat").write_bytes(head)
    with pytest.raises(InputError, match=r"save -v7 a\.mat") as error:
        list_variables(tmp_path / "a.mat")
    assert "damaged" not in str(error.value)


def test_a_flipped_bit_in_a_compressed_variable_is_noticed(tmp_path):
    version5(path := tmp_path / "a.mat", BOTH, compressed=True)
    data = bytearray(path.read_bytes())
    data[20_000] ^= 1
    path.write_bytes(data)
    with pytest.raises(InputError, match="damaged"):
        read_capture(path, None, SMALL, {})


@pytest.mark.filterwarnings("ignore")
def test_files_that_matlab_wrote_are_read_as_scipy_reads_them():
    """SciPy ships files from MATLAB 4 to 7.4, in both byte orders."""
    paths = sorted((Path(scipy.io.matlab.__file__).parent / "tests" / "data").glob("test*_[4-7].*_*.mat"))
    if not paths:
        pytest.skip("this SciPy has no test data")
    compared = 0
    for path in (path for path in paths if "hdf5" not in path.name):
        for variable in list_variables(path):
            if variable.numeric:
                top, *fields = variable.name.split(".")
                expected = scipy.io.loadmat(path)[top]
                for field in fields:
                    expected = expected[field].item()
                np.testing.assert_array_equal(variable.read().squeeze(), expected.squeeze())
                compared += 1
    assert compared > 40
