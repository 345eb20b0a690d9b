import numpy as np
import pytest

from unfold import InputError
from unfold.link.payload import from_hex, to_hex


def test_the_first_symbol_is_the_most_significant():
    symbols = [0, 0, 0, 1, 3, 2, 2, 0, 0, 0, 0, 0, 3, 3, 1, 1]
    assert to_hex(symbols, 4) == "0x01e800f5"
    assert from_hex("0x01e800f5", 16, 4) == from_hex("01E800F5", 16, 4) == symbols


@pytest.mark.parametrize(("bins", "levels"), [(16, 2), (5, 3), (7, 8), (256, 64)])
def test_any_alphabet_round_trips(bins, levels):
    for symbols in ([0] * bins, [levels - 1] * bins, np.random.default_rng(0).integers(levels, size=bins).tolist()):
        assert from_hex(to_hex(symbols, levels), bins, levels) == symbols


@pytest.mark.parametrize(("text", "cause"), [("f", "2 hex digits"), ("0x0g", "2 hex"), ("-1", "2 hex"), ("f3", "0xf2")])
def test_a_payload_that_does_not_fit_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        from_hex(text, 5, 3)
