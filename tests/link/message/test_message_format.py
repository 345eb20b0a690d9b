import sys

import pytest
import torch
from jsonargparse import ArgumentParser

from tests.link.definition import modulate
from tests.support import python
from unfold import InputError
from unfold.link.band import Band
from unfold.link.message import coding
from unfold.link.message.coding import from_word, map_bits, to_symbols, to_word, unmap_bits
from unfold.link.message.format import MessageFormat
from unfold.link.message.transmitter import message_samples, sample_message, to_frames
from unfold.link.scenario import Scenario

TINY = MessageFormat(max_bytes=2, frames=1, code_rate=0.5)


def test_the_default_fits_in_600_ms():
    assert (MessageFormat().blocks, MessageFormat().airtime_s) == (29, pytest.approx(0.59547, abs=1e-5))
    assert MessageFormat(max_bytes=100).airtime_s < 2.6


@pytest.mark.parametrize(
    ("max_bytes", "code_rate", "blocks"), [(3, 0.2, 10), (3, 1 / 3, 6), (17, 0.6, 10), (3, 2 / 3, 3)]
)
def test_a_rate_that_fills_whole_blocks_takes_no_more(max_bytes, code_rate, blocks):
    assert MessageFormat(max_bytes=max_bytes, code_rate=code_rate).blocks == blocks


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"max_bytes": 0}, "format.max_bytes"),
        ({"max_bytes": 101}, "format.max_bytes"),
        ({"frames": 17}, "format.frames"),
        ({"frames": 2.0}, "format.frames"),
        ({"code_rate": 0.7}, "format.code_rate"),
        ({"code_rate": "1/2"}, "format.code_rate"),
        ({"code_rate": 0.2}, "format.code_rate .* Raise format.code_rate to 0.21"),
        ({"network": -1}, "format.network"),
        ({"network": 2**32}, "format.network must be at most 4294967295"),
        ({"version": 2}, "format.version is 2"),
        ({"max_bytes": 100, "frames": 8}, "would take 5.09 s.*format.frames"),
        ({"rate": 0.5}, "format.rate is not a key.*code_rate"),
    ],
)
def test_a_format_that_cannot_be_is_refused_by_name(keys, cause):
    with pytest.raises(InputError, match=cause):
        MessageFormat.of(**keys)


@pytest.mark.parametrize("format", [TINY, MessageFormat(spacing_hz=7500), MessageFormat(code_rate=1 / 3, network=7)])
def test_its_flags_give_it_back(format):
    parser = ArgumentParser()
    parser.add_class_arguments(MessageFormat, "format")
    assert MessageFormat(**parser.parse_args(format.flags().split()).format.as_dict()) == format


@pytest.mark.parametrize(
    ("data", "cause"), [(b"", "empty"), (b"abc", "3 bytes.*max_bytes is 2"), ("ab", "bytes"), (2, "int")]
)
def test_a_bad_message_is_refused(data, cause):
    with pytest.raises(InputError, match=cause):
        to_word(TINY, data)


@pytest.mark.parametrize("data", [b"\0", b"\0\0", b"\xff", b"a\0"])
def test_a_word_keeps_its_length_and_shows_any_wrong_bit(data):
    word = to_word(TINY, data)
    assert from_word(TINY, word) == data
    for bit in range(TINY.word_bits):
        assert from_word(TINY, (int.from_bytes(word) ^ 1 << bit).to_bytes(len(word))) is None
    assert from_word(TINY, bytes(len(word))) is None


def test_unmapping_undoes_mapping():
    signs = torch.randn(3, TINY.coded_bits)
    assert torch.allclose(unmap_bits(TINY, map_bits(TINY, signs)) * 2**0.5, signs)


@pytest.mark.parametrize(("delay", "pace"), [(0.0, 1.0), (3.3, 1.001), (-500.7, 0.999)])
def test_a_message_goes_through_the_modem(delay, pace):
    frames = to_frames(TINY, map_bits(TINY, torch.randn(TINY.coded_bits).sign()))
    expected = modulate(Scenario(), frames.to(torch.complex128), delay, pace)
    assert (sample_message(frames, -delay * pace, pace, len(expected)) - expected).abs().max() < 1e-5


@pytest.mark.slow
def test_the_transmitter_peaks_at_nine_tenths_and_refuses_what_a_radio_cannot_play():
    assert message_samples(TINY, Band(Scenario(), 7.68e6), b"\0").abs().max() == pytest.approx(0.9, abs=1e-4)
    assert torch.equal(to_symbols(TINY, bytearray(b"a")), to_symbols(TINY, b"a"))
    for band, cause in [(Band(Scenario(), 6e5), "so it aliases"), (Band.of(Scenario(prefix=24)), "scenario.prefix")]:
        with pytest.raises(InputError, match=cause):
            message_samples(TINY, band, b"a")
    with pytest.raises(InputError, match="rate_hz"):
        message_samples(MessageFormat(), Band(Scenario(), 2e8), b"a")


@pytest.mark.parametrize("name", ["sionna", "anycrc"])
def test_a_missing_library_names_the_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match=f"`messages` extra, but its package {name}"):
        coding.require_libraries()


RANDOM_STATES = """
import random, sys, numpy, torch
from unfold.listening.messages import listener, decode
assert not {"sionna", "anycrc"} & set(sys.modules)
states = lambda: (random.getstate(), numpy.random.get_state()[1].tolist(), torch.get_rng_state().tolist())
torch.manual_seed(5)
before, format = states(), listener.MessageFormat(max_bytes=1)
from unfold.link.message.coding import to_symbols
received = decode.Despread(9 * to_symbols(format, b"a")[None], torch.ones(1, format.blocks))
assert decode.Decoder(format)(received) == [b"a"]
assert states() == before and torch.initial_seed() == 5
"""


@pytest.mark.heavy
def test_the_libraries_load_late_and_leave_the_random_states_alone():
    python("-c", RANDOM_STATES)


CALLERS_SAMPLES = """
import gc, weakref, torch
from unfold.link.message import coding
gc.disable()
def caller():
    samples = torch.zeros(1)
    coding.ldpc()
    return weakref.ref(samples)
assert caller()() is None
"""


@pytest.mark.heavy
def test_loading_the_libraries_does_not_keep_the_callers_samples_alive():
    python("-c", CALLERS_SAMPLES)
