"""The format's keys, and the sizes that follow from them. What version 1 means must never change."""

import math
from dataclasses import dataclass, fields, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

from unfold.errors import InputError, require_count, require_range
from unfold.link.budget import spot_of
from unfold.link.scenario import Scenario

VERSION = 1
# The paper's waveform. It is written out, so that it cannot follow a change of `Scenario`'s defaults.
BINS, FRAME_SYMBOLS, PREFIX, SPACING_HZ = 16, 7, 336, 30e3
SPACINGS_HZ = (SPACING_HZ, 15e3, 7.5e3, 3.75e3)  # the others play the same signal more slowly
WAVEFORM = {"delay_bins": BINS, "doppler_bins": FRAME_SYMBOLS, "prefix": PREFIX}
SYMBOL_SAMPLES = PREFIX + BINS

PILOTS = 2  # of a block's QPSK symbols
BLOCK_BITS = 2 * (BINS - PILOTS)
LENGTH_BYTES, CRC_BYTES = 1, 3

MOST_BYTES = 100
MOST_FRAMES = 16  # a block of 82 ms. Fading and phase noise turn a longer one too far
CODE_RATES = Fraction(1, 5), Fraction(2, 3)  # those of the 5G LDPC code's base graph 2
LONGEST_S = 5.0  # for this long, a Doppler and its rate describe a pass. The default format fits at every spacing


@dataclass(frozen=True)
class MessageFormat:
    """The message format. The device and the receiver must use the same values.

    Args:
        max_bytes: The largest message size in bytes, up to 100. A shorter message takes the same airtime.
        frames: The number of OTFS frames in a block, up to 16. Doubling it doubles the airtime, and lowers the required
            C/N0 by 3 dB.
        code_rate: The highest rate of the channel code, from 0.2 to 2/3. The rate is lowered to fill whole blocks.
        network: The seed of the spreading code, from 0 to 2^32 - 1. A receiver decodes only its own network.
        version: The version of the message format.
        spacing_hz: The subcarrier spacing in Hz, which is 30000, 15000, 7500 or 3750. The signal is 16 times as wide.
            Halving it doubles the airtime, and lowers the required C/N0 by 3 dB.
    """

    max_bytes: int = 20
    frames: int = 4
    code_rate: float = 0.24
    network: int = 0
    version: int = VERSION
    spacing_hz: float = SPACING_HZ

    def __post_init__(self) -> None:
        require_count("format.version", self.version)
        if self.version != VERSION:
            raise InputError(f"format.version is {self.version}, but this release supports only version {VERSION}")
        require_count("format.max_bytes", self.max_bytes, 1, MOST_BYTES)
        require_count("format.frames", self.frames, 1, MOST_FRAMES)
        require_count("format.network", self.network, 0)
        if self.network >= 2**32:
            raise InputError(f"format.network must be at most {2**32 - 1}, found {self.network}")
        require_range("format.spacing_hz", self.spacing_hz, 0)
        if self.spacing_hz not in SPACINGS_HZ:
            choices = ", ".join(f"{one:g}" for one in SPACINGS_HZ)
            raise InputError(f"format.spacing_hz must be one of {choices}, found {self.spacing_hz:g}")
        object.__setattr__(self, "spacing_hz", float(self.spacing_hz))
        lowest, highest = CODE_RATES
        require_range("format.code_rate", self.code_rate, float(lowest), float(highest))
        if Fraction(self.word_bits, self.coded_bits) < lowest:
            enough = math.ceil(100 * self.word_bits / (self.coded_bits - BLOCK_BITS)) / 100
            raise InputError(
                f"format.code_rate is {self.code_rate:g}. After rounding to whole blocks, that is {self.word_bits} "
                f"information bits in {self.coded_bits} coded bits, which is below the lowest rate of 1/5. Raise "
                f"format.code_rate to {enough:g}"
            )
        if self.airtime_s > LONGEST_S:
            raise InputError(
                f"a message would take {self.airtime_s:.3g} s, but the limit is {LONGEST_S:g} s: lower format.frames "
                "or format.max_bytes, or raise format.code_rate or format.spacing_hz"
            )

    @classmethod
    def of(cls, **keys: Any) -> "MessageFormat":
        """From a user's keywords, of which an unknown one is refused by name."""
        known = [field.name for field in fields(cls)]
        if unknown := [key for key in keys if key not in known]:
            raise InputError(f"format.{unknown[0]} is not a key of the format; the keys are {', '.join(known)}")
        return cls(**keys)

    @property
    def word_bits(self) -> int:
        """What the channel code protects: the length, the padded message and the CRC."""
        return 8 * (LENGTH_BYTES + self.max_bytes + CRC_BYTES)

    @cached_property
    def blocks(self) -> int:
        """The bursts of a message. The rate is taken as a fraction, so that rounding cannot add one."""
        return math.ceil(self.word_bits / (BLOCK_BITS * Fraction(self.code_rate).limit_denominator(10**6)))

    @property
    def coded_bits(self) -> int:
        return self.blocks * BLOCK_BITS

    @property
    def block_symbols(self) -> int:
        """The OFDM symbols of a block."""
        return self.frames * FRAME_SYMBOLS

    @property
    def symbols(self) -> int:
        """The OFDM symbols of a message."""
        return self.blocks * self.block_symbols

    @property
    def samples(self) -> int:
        """Those of a message, at the link's own rate."""
        return self.symbols * SYMBOL_SAMPLES

    @property
    def rate_hz(self) -> float:
        """The link's own sample rate, which is also the signal's width."""
        return BINS * self.spacing_hz

    @property
    def symbol_s(self) -> float:
        return SYMBOL_SAMPLES / self.rate_hz

    @property
    def airtime_s(self) -> float:
        return self.samples / self.rate_hz

    @property
    def bit_rate_db(self) -> float:
        """C/N0 less Eb/N0, counting the bits of a full message alone."""
        return 10 * math.log10(8 * self.max_bytes / self.airtime_s)

    def flags(self, every: bool = False) -> str:
        """The keys as the command line takes them: those that are not at their defaults, or all that a user sets."""
        keys = [field for field in fields(self) if field.name != "version"]
        shown = [key.name for key in keys if every or getattr(self, key.name) != key.default]
        return " ".join(f"--format.{key}={getattr(self, key)}".removesuffix(".0") for key in shown)

    def link(self, **keys: Any) -> Scenario:
        """The scenario with these keys and this format's spacing. The default largest Doppler follows the spacing.

        Messages start at any time, so their prefix need not cover a spot. One that it does not cover is left out.
        """
        if keys.get("spacing_hz", SPACING_HZ) not in (SPACING_HZ, self.spacing_hz):
            raise InputError(f"scenario.spacing_hz is {keys['spacing_hz']:g}: for messages, give format.spacing_hz")
        keys = {"max_doppler_hz": Scenario.max_doppler_hz * self.spacing_hz / SPACING_HZ} | keys
        if self.spacing_hz != SPACING_HZ and isinstance(keys["max_doppler_hz"], int | float):
            keys["max_doppler_hz"] = min(keys["max_doppler_hz"], 0.4999 * self.rate_hz)
        elevation_deg, keys["spacing_hz"] = keys.pop("elevation_deg", None), self.spacing_hz
        scenario = Scenario(**keys)
        self.require_waveform(scenario)
        if elevation_deg is None:
            return scenario
        require_range("scenario.elevation_deg", elevation_deg, 0, 90)
        spot = spot_of(scenario)._replace(elevation_deg=elevation_deg)
        if spot.in_view and scenario.channel is None and scenario.prefix_for(spot) > PREFIX:
            return replace(scenario, physical=True)
        return replace(scenario, elevation_deg=elevation_deg)

    def require_waveform(self, scenario: Scenario) -> None:
        for key, value in (WAVEFORM | {"spacing_hz": self.spacing_hz}).items():
            if (found := getattr(scenario, key)) != value:
                raise InputError(f"scenario.{key} is {found:g}, but the message format requires {value:g}")

    def as_one_burst(self, scenario: Scenario) -> Scenario:
        """The scenario in which a whole message is one device's burst, and `ebn0_db` counts the message's bits."""
        self.require_waveform(scenario)
        cn0_dbhz = scenario.cn0_dbhz if scenario.ebn0_db is None else scenario.ebn0_db + self.bit_rate_db
        frames = self.blocks * self.frames
        return replace(scenario, devices=1, frames=frames, codes="flat", ebn0_db=None, cn0_dbhz=cn0_dbhz)
