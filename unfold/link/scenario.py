"""Everything that defines the link."""

import math
from dataclasses import dataclass
from itertools import pairwise

from unfold.errors import InputError, require_count, require_range
from unfold.link.profiles import PROFILES

PHYSICAL_DELAY_SPREAD_S = 35e-9


@dataclass(frozen=True)
class Scenario:
    """The link. The defaults are the paper's scenario, off-grid.

    Args:
        devices: U, the number of registered devices.
        activity: The probability that a device sends in a burst.
        delay_bins: M, the subcarriers of a frame and the symbols that a device sends.
        doppler_bins: N, the OFDM symbols of a frame.
        frames: Q, the frames over which the symbols are spread.
        spacing_hz: The subcarrier spacing.
        prefix: The samples of cyclic prefix on every OFDM symbol.
        array_z: Nz, the antennas along z.
        array_y: Ny, the antennas along y.
        alphabet: Positive, increasing amplitudes. They are scaled to unit mean power.
        profile: The NTN-TDL profile: A, B, C or D.
        delay_spread_s: The delay spread. Unset, it is one sample, or 35 ns in the physical scenario.
        max_delay_samples: The latest arrival of any path. Unset, it is the prefix.
        max_doppler_hz: Doppler shifts are uniform within plus and minus this.
        on_grid: Round Doppler shifts to the Doppler resolution.
        physical: Fractional delays, one drifting Doppler per device, and antenna gain errors.
        power_spread_db: Device powers are uniform in dB over a range this wide.
        snr_db: Received signal power over noise power, per burst.
    """

    devices: int = 40
    activity: float = 0.1
    delay_bins: int = 16
    doppler_bins: int = 7
    frames: int = 8
    spacing_hz: float = 30e3
    prefix: int = 336
    array_z: int = 4
    array_y: int = 4
    alphabet: tuple[float, ...] = (1.0, 2.0, 3.0, 4.0)
    profile: str = "D"
    delay_spread_s: float | None = None
    max_delay_samples: int | None = None
    max_doppler_hz: float = 41e3
    on_grid: bool = False
    physical: bool = False
    power_spread_db: float = 0.0
    snr_db: float = 2.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "alphabet", tuple(self.alphabet))
        require_count("scenario.devices", self.devices, 1, 10_000)
        require_count("scenario.frames", self.frames, 1, 1024)
        require_count("scenario.prefix", self.prefix, 0, 65_536)
        for name in ("delay_bins", "doppler_bins"):
            require_count(f"scenario.{name}", getattr(self, name), 2, 256)
        for name in ("array_z", "array_y"):
            require_count(f"scenario.{name}", getattr(self, name), 1, 32)
        require_range("scenario.activity", self.activity, 0, 1)
        require_range("scenario.spacing_hz", self.spacing_hz, 1)
        require_range("scenario.max_doppler_hz", self.max_doppler_hz, 0, 0.5 / self.sample_s)
        require_range("scenario.power_spread_db", self.power_spread_db, 0, 100)
        require_range("scenario.snr_db", self.snr_db, -100, 200)
        self._check_alphabet()
        self._check_delays()

    def _check_alphabet(self) -> None:
        require_count("the length of scenario.alphabet", len(self.alphabet), 2, 64)
        for level in self.alphabet:
            require_range("a level of scenario.alphabet", level, 0)
        if any(low >= high for low, high in pairwise((0.0, *self.alphabet))):
            raise InputError(f"scenario.alphabet must be increasing and above 0 (silence), found {self.alphabet}")

    def _check_delays(self) -> None:
        if self.profile not in PROFILES:
            raise InputError(f"scenario.profile must be one of {', '.join(PROFILES)}, found {self.profile!r}")
        if self.delay_spread_s is not None:
            require_range("scenario.delay_spread_s", self.delay_spread_s, 0, 1)
        span = max(self.path_offsets)
        if self.max_delay_samples is not None:
            require_count("scenario.max_delay_samples", self.max_delay_samples, math.ceil(span))
        longest = self.max_delay_samples or span
        if longest > self.prefix:
            raise InputError(f"scenario.prefix is {self.prefix} samples, shorter than the delay of {longest:g} samples")

    @property
    def antennas(self) -> int:
        """Na."""
        return self.array_z * self.array_y

    @property
    def sample_s(self) -> float:
        """Ts."""
        return 1 / (self.delay_bins * self.spacing_hz)

    @property
    def symbol_samples(self) -> int:
        """The samples of one OFDM symbol with its prefix."""
        return self.prefix + self.delay_bins

    @property
    def symbol_s(self) -> float:
        """Tsym."""
        return self.symbol_samples * self.sample_s

    @property
    def doppler_resolution_hz(self) -> float:
        return 1 / (self.doppler_bins * self.symbol_s)

    @property
    def airtime_s(self) -> float:
        return self.frames * self.doppler_bins * self.symbol_s

    @property
    def levels(self) -> list[float]:
        """The alphabet at unit mean power."""
        rms = math.sqrt(sum(level**2 for level in self.alphabet) / len(self.alphabet))
        return [level / rms for level in self.alphabet]

    @property
    def path_offsets(self) -> list[float]:
        """Each path's delay after the first, in samples."""
        default = PHYSICAL_DELAY_SPREAD_S if self.physical else self.sample_s
        spread = default if self.delay_spread_s is None else self.delay_spread_s
        offsets = [delay * spread / self.sample_s for delay in PROFILES[self.profile].delays]
        return offsets if self.physical else [float(round(offset)) for offset in offsets]
