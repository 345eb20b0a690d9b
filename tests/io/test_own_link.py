"""Users' own channels and codes."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

import unfold
from tests.support import QUIET, SMALL, SMALL_FLAGS, TINY_FIT
from tests.support import unfold as command
from unfold.errors import InputError, InputWarning
from unfold.io.own_link import simulator_for
from unfold.link.draw import Split

pytestmark = pytest.mark.usefixtures("in_scratch_folder")
OWN = replace(SMALL, channel="paths.npz")
CLASS = """
from pathlib import Path
import numpy as np
Path("imported").touch()

class Mine:
    def __init__(self, scenario):
        self.sample_s = scenario.sample_s

    def draw(self, rng, count):
        shape = (count, rng.integers(1, 4))
        delay_s = rng.integers(20, size=shape) * self.sample_s
        return {"gain": np.full(shape, 0.7j), "delay_s": delay_s, "doppler_hz": rng.uniform(-9e3, 9e3, count),
                "cosines": rng.uniform(-0.7, 0.7, (count, 2))}
"""


def links(count=50):
    rng = np.random.default_rng(0)
    return {
        "gain": np.exp(2j * np.pi * rng.random((count, 2))) * [0.95, 0.3],
        "delay_s": (rng.integers(20, size=(count, 1)) + np.array([1, 3])) * SMALL.sample_s,
        "doppler_hz": rng.uniform(-2e4, 2e4, count),
        "cosines": rng.uniform(-0.7, 0.7, (count, 2)),
    }


def test_each_device_draws_a_row_and_the_splits_share_none():
    table, used = links(), []
    np.savez("paths.npz", **table)
    for split in Split:
        drawn = [simulator_for(OWN, seed, split).transmission(index) for seed in range(2) for index in range(25)]
        used.append({float(doppler) for sent in drawn for doppler in sent.doppler_hz[:, 0]})
    assert [len(rows) for rows in used] == [40, 5, 5]
    assert set.union(*used) == set(table["doppler_hz"])
    sent = drawn[0]
    row = table["doppler_hz"].tolist().index(float(sent.doppler_hz[0, 1]))
    np.testing.assert_allclose(sent.gain[0], table["gain"][row])
    np.testing.assert_allclose(sent.delay_samples[0], table["delay_s"][row] / SMALL.sample_s)
    np.testing.assert_allclose(sent.cosines[0], table["cosines"][row])


def test_a_matlab_struct_and_padding_give_the_same_bursts():
    table = links()
    np.savez("paths.npz", **table)
    padded = {"gain": np.pad(table["gain"], [(0, 0), (0, 1)]), "delay_s": np.c_[table["delay_s"], np.ones(50)]}
    scipy.io.savemat("paths.mat", {"channel": table | padded, "notes": "mine"})
    y, codes, truth = unfold.simulate(OWN, 2)
    torch.testing.assert_close(unfold.simulate(replace(OWN, channel="paths.mat"), 2).y, y)
    assert truth.active.any()
    assert torch.equal(unfold.detect(y, codes, unfold.load_model(**vars(OWN))).symbols, truth.symbols)


@pytest.mark.parametrize(
    ("key", "spoil", "named"),
    [
        ("delay_s", lambda x: 3 * x, "longer than the prefix .* Raise scenario.prefix to 66"),
        ("delay_s", lambda x: x + 2e-3, "Subtract the delay that all links share"),
        ("delay_s", lambda x: x * 1e6, "in seconds"),
        ("delay_s", lambda x: x - 1e-5, "negative"),
        ("delay_s", lambda x: x.T, r"expected shape \[50, 2\].*transpose"),
        ("delay_s", lambda x: x + 0j, "expected real"),
        ("delay_s", lambda x: None, "lacks delay_s; it holds gain"),
        ("doppler_hz", lambda x: 2 * x, "Set scenario.max_doppler_hz=39"),
        ("doppler_hz", lambda x: x + 2e9, "without the carrier"),
        ("doppler_hz", lambda x: x[:-1], r"\[50, 2\] or \[50\]"),
        ("doppler_rate_hz_per_s", lambda x: np.full(50, 5e8), "in Hz/s"),
        ("cosines", lambda x: np.degrees(np.arccos(x)), "not angles"),
        ("gain", lambda x: x * 1e-8, "over 30 dB below 1"),
        ("gain", lambda x: 20 * np.log10(abs(x)), "in dB"),
        ("gain", lambda x: np.where(np.arange(50)[:, None] == 7, np.nan, x), r"NaN .* \[7, 0\]"),
        ("gain", lambda x: x * (np.arange(50)[:, None] != 7), "link 7 is all zeros"),
        ("gain", lambda x: x[..., None], "links, paths"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(key, spoil, named):
    table = links() | {key: spoil(links().get(key))}
    np.savez("paths.npz", **{name: values for name, values in table.items() if values is not None})
    with pytest.raises(InputError, match=f"^paths.npz: .*{named}"):
        unfold.simulate(OWN)


@pytest.mark.parametrize("turned", [["gain"], ["gain", "delay_s"], ["gain", "delay_s", "cosines"]])
def test_links_in_columns_are_blamed_on_the_gain(turned):
    np.savez("paths.npz", **{name: values.T if name in turned else values for name, values in links().items()})
    with pytest.raises(InputError, match=r"gain: has shape \[2, 50\], so its 50 links are in columns"):
        unfold.simulate(OWN)


def test_a_path_of_zero_gain_may_hold_nan():
    table = links(60)
    table["gain"][::2, 1], table["doppler_hz"] = 0, np.repeat(table["doppler_hz"][:, None], 2, 1)
    np.savez("paths.npz", **table)
    expected = unfold.simulate(OWN, 2).y
    table["delay_s"][::2, 1], table["doppler_hz"][::2, 1] = np.nan, np.inf
    np.savez("paths.npz", **table)
    assert unfold.simulate(OWN, 2).y.equal(expected)
    table["delay_s"][1, 1] = np.nan
    np.savez("paths.npz", **table)
    with pytest.raises(InputError, match=r"delay_s: holds NaN .* \[1, 1\]"):
        unfold.simulate(OWN)


@pytest.mark.filterwarnings("error::unfold.InputWarning")
def test_a_misspelt_field_and_shared_links_are_named():
    np.savez("paths.npz", **links(60))
    unfold.simulate(OWN)
    np.savez("paths.npz", **links(60), doppler_rate=np.zeros(60))
    with pytest.raises(InputWarning, match="doppler_rate is not read"):
        unfold.simulate(OWN)
    np.savez("paths.npz", **links(59))
    with pytest.raises(InputWarning, match=r"5 of its 59 links.*at least 60"):
        unfold.simulate(OWN)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("0.7j", "1e-8j", "mean power is over 30 dB below 1"),
        ("0.7j", "1e4", "mean power is over 30 dB above 1"),
        ("0.7j", "-3.0", "in dB"),
        ("-9e3, 9e3", "-9, 9", "kHz"),
        ('{"gain"', '{"rate_hz_per_s": 0, "gain"', "rate_hz_per_s is not read"),
        ("shape = ", "rng = np.random.default_rng(np.random.randint(9)); shape = ", "global generator"),
    ],
)
def test_a_class_is_told_what_a_file_would_be(old, new, named):
    Path("mine.py").write_text(CLASS.replace(old, new), encoding="utf-8")
    with pytest.warns(InputWarning, match=f"^mine.py:Mine: .*{named}"):
        unfold.simulate(replace(SMALL, devices=8, channel="mine.py:Mine"))


def test_a_class_of_fixed_links_gets_no_warning(recwarn):
    Path("mine.py").write_text(CLASS.replace("shape = ", "rng = np.random.default_rng(0); shape = "), encoding="utf-8")
    unfold.simulate(replace(SMALL, channel="mine.py:Mine"), 3)
    assert not recwarn


def test_doubtful_units_too_few_rows_and_two_geometries_are_named():
    np.savez("paths.npz", **links() | {"doppler_hz": links()["doppler_hz"] / 1e3})
    with pytest.warns(InputWarning, match="kHz"):
        unfold.simulate(OWN)
    np.savez("paths.npz", **links(2))
    with pytest.raises(InputError, match="has 2 links"):
        unfold.simulate(OWN)
    with pytest.raises(InputError, match="remove one"):
        unfold.Scenario(channel="paths.npz", elevation_deg=30)


@pytest.mark.slow
def test_a_class_serves_every_command_and_a_stored_file_never_imports_it(refused):
    Path("mine.py").write_text(CLASS, encoding="utf-8")
    own = [*SMALL_FLAGS, "--scenario.channel=mine.py:Mine"]
    command("simulate", *own, "--out=set.npz", "--bursts=4")
    command("simulate", *own, "--out=air.sigmf-meta", "--seconds=0.01", "--packets_per_second=400")
    command("fit", *own, *TINY_FIT, *QUIET, "--trainer.max_epochs=1", "--run_name=a")
    Path("imported").unlink()
    Path("mine.py").write_text(CLASS + "\n", encoding="utf-8")  # so that importing would run it again
    command("detect", "set.npz", "--model=runs/a/checkpoints/last.ckpt", "--out=result.npz")
    command("sweep", "--captures=set.npz", "--receivers=[genie]", "--out=stored")
    resume = ["fit", "--ckpt_path=runs/a/checkpoints/last.ckpt", *QUIET, "--trainer.max_epochs=2"]
    assert "--allow_import" in refused(*resume)
    assert not Path("imported").exists()
    command(*resume, "--allow_import")
    assert Path("imported").exists()


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("def draw", "def sample", "draw"),
        ("(count, rng.int", "(3, rng.int", "expected shape"),
        ("(20,", "(900,", "prefix"),
    ],
)
def test_a_bad_class_is_refused(old, new, named):
    Path("mine.py").write_text(CLASS.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=f"^mine.py:Mine: .*{named}"):
        unfold.simulate(replace(SMALL, channel="mine.py:Mine"))


def test_codes_bring_their_sizes_and_alphabet(refused):
    codes = unfold.simulate(replace(SMALL, devices=3, frames=4), seed=9).codes.numpy()
    np.savez("Codes.npz", codes=codes, alphabet=[1, 3])
    flags = [flag for flag in SMALL_FLAGS if "devices" not in flag and "frames" not in flag]
    command("simulate", *flags, "--scenario.codes=Codes.npz", "--out=a.npz", "--bursts=2")
    written = np.load("a.npz")
    np.testing.assert_array_equal(written["codes"], codes)
    assert json.loads(written["scenario"].item())["alphabet"] == pytest.approx([1 / 3, 1])
    assert "for 6 devices" in refused("simulate", *SMALL_FLAGS, "--scenario.codes=Codes.npz", "--out=b.npz")
    assert "also an input" in refused("simulate", *flags, "--scenario.codes=Codes.npz", "--out=Codes.npz")


def test_codes_of_another_power_are_scaled_in_every_split():
    np.save("codes.npy", np.ones((6, 6, 5, 8), complex))
    for split in Split:
        with pytest.warns(InputWarning, match="scaled by -14.8 dB"):
            assert simulator_for(
                replace(SMALL, codes="codes.npy"), 0, split
            ).codes.abs().square().sum() == pytest.approx(48)


def test_too_many_devices_are_refused_with_the_limit(refused):
    assert "--scenario.devices can be at most 4681" in refused("simulate", "--scenario.devices=10000", "--out=a.npz")
