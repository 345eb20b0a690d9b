"""Everything that defines the link."""

import math
from dataclasses import dataclass, replace
from typing import Any

from unfold.errors import InputError, require_count, require_range
from unfold.link.alphabet import Alphabet, stored_alphabet, unit_levels
from unfold.link.geometry import Spot
from unfold.link.profiles import PROFILES

PHYSICAL_DELAY_SPREAD_S = 35e-9
CODE_KINDS = ("gaussian", "flat")
INTERFERER_KEYS = ("impulse_db", "noise_burst_db", "fm_db", "hopper_db", "chirp_db", "jammer_db", "hump_db")
CODES_SUFFIXES = (".npz", ".npy", ".mat")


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
        alphabet: Positive, increasing amplitudes; complex levels as pairs [re, im]; or the name learned. They are
            scaled to unit mean power.
        profile: The NTN-TDL profile: A, B, C or D.
        delay_spread_s: The delay spread. Unset, it is one sample, or 35 ns in the physical scenario.
        max_delay_samples: The latest arrival of any path. Unset, it is the prefix.
        max_doppler_hz: Doppler shifts are uniform within plus and minus this.
        on_grid: Round Doppler shifts to the Doppler resolution.
        physical: Fractional delays, one drifting Doppler per device, and antenna gain errors.
        power_spread_db: Device powers are uniform in dB over a range this wide.
        snr_db: Received signal power over noise power, per burst.
        ebn0_db: A unit-gain device's energy per bit over the noise density. If set, it replaces snr_db.
        elevation_deg: Put the devices in a spot whose centre sees the satellite at this elevation. The orbit then
            gives delays, Dopplers and directions; paths and antenna gains are as in the physical scenario.
        spot_radius_km: The radius of that spot.
        altitude_km: The height of the circular orbit.
        carrier_hz: The carrier frequency.
        clock_ppm: Each device's oscillator is off by up to this. It adds to the Doppler.
        dilation: Doppler also compresses time.
        backoff_db: The devices' amplifiers saturate this far above a unit device's mean power. Unset, they are linear.
        linewidth_hz: The linewidth of each device's Wiener phase noise.
        antenna_phase_deg: Each antenna has an unknown phase within plus and minus this.
        tone_db: A stray carrier from one direction, over the noise on one antenna.
        dc_db: Each antenna's own DC offset, over its noise.
        strangers: Interfering devices in every burst, whose codes the receiver lacks.
        codes: gaussian; flat, of unit modulus in delay-time, which lowers the peaks; or your own codes file.
        channel: Your own channel file (.npz or .mat), or a class as FILE.py:Class. It gives the paths and directions.
        cn0_dbhz: A unit-gain device's power on all antennas over the noise density. If set, it replaces snr_db.
        impulse_db: Impulses of 20 microseconds from one direction. Like the levels below, it is their power while they
            last, over the noise on one antenna.
        impulses_per_second: Their mean rate.
        noise_burst_db: Bursts of wideband noise from one direction, each of 2 ms, 25 a second.
        fm_db: A narrow FM signal from one direction, anywhere in the band.
        fm_width_hz: The span of its frequency.
        hopper_db: Narrow bursts from one direction, each of 5 ms and 40 kHz, anywhere in the band, 100 a second.
        chirp_db: A carrier from one direction that sweeps the band.
        chirp_period_s: The time of one sweep.
        jammer_db: Steady wideband noise from one direction.
        hump_db: A hump in every antenna's noise floor, 20 kHz wide, whose peak adds this much.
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
    alphabet: Alphabet | str = (1.0, 2.0, 3.0, 4.0)
    profile: str = "D"
    delay_spread_s: float | None = None
    max_delay_samples: int | None = None
    max_doppler_hz: float = 41e3
    on_grid: bool = False
    physical: bool = False
    power_spread_db: float = 0.0
    snr_db: float = 2.0
    ebn0_db: float | None = None
    elevation_deg: float | None = None
    spot_radius_km: float = 110.0
    altitude_km: float = 600.0
    carrier_hz: float = 2e9
    clock_ppm: float = 0.0
    dilation: bool = False
    backoff_db: float | None = None
    linewidth_hz: float = 0.0
    antenna_phase_deg: float = 0.0
    tone_db: float | None = None
    dc_db: float | None = None
    strangers: int = 0
    codes: str = "gaussian"
    channel: str | None = None
    cn0_dbhz: float | None = None
    impulse_db: float | None = None
    impulses_per_second: float = 100.0
    noise_burst_db: float | None = None
    fm_db: float | None = None
    fm_width_hz: float = 12e3
    hopper_db: float | None = None
    chirp_db: float | None = None
    chirp_period_s: float = 0.01
    jammer_db: float | None = None
    hump_db: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "alphabet", stored_alphabet(self.alphabet))
        object.__setattr__(self, "profile", str(self.profile).upper())
        object.__setattr__(self, "codes", str(self.codes) if self.codes_file else str(self.codes).lower())
        object.__setattr__(self, "channel", None if self.channel is None else str(self.channel))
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
        self._check_radio()
        self._check_delays()
        self._check_spot()

    def _check_radio(self) -> None:
        optional = {"ebn0_db": (-100, 200), "cn0_dbhz": (-100, 250), "elevation_deg": (0, 90), "backoff_db": (-30, 100)}
        for name, bounds in (optional | dict.fromkeys(("tone_db", "dc_db", *INTERFERER_KEYS), (-100, 100))).items():
            if getattr(self, name) is not None:
                require_range(f"scenario.{name}", getattr(self, name), *bounds)
        require_range("scenario.spot_radius_km", self.spot_radius_km, 0, 5000)
        require_range("scenario.altitude_km", self.altitude_km, 100, 40_000)
        require_range("scenario.carrier_hz", self.carrier_hz, 1e7, 1e12)
        require_range("scenario.clock_ppm", self.clock_ppm, 0, 1000)
        require_range("scenario.linewidth_hz", self.linewidth_hz, 0, 1 / self.sample_s)
        require_range("scenario.antenna_phase_deg", self.antenna_phase_deg, 0, 180)
        require_count("scenario.strangers", self.strangers, 0, 1000)
        require_range("scenario.impulses_per_second", self.impulses_per_second, 0, 1e5)
        require_range("scenario.fm_width_hz", self.fm_width_hz, 0, 1e9)
        require_range("scenario.chirp_period_s", self.chirp_period_s, 1e-6, 1e3)
        if not isinstance(self.dilation, bool):
            raise InputError(f"scenario.dilation must be true or false, found {self.dilation!r}")
        if self.dilation and self.search_doppler_hz > 0.1 * self.carrier_hz:
            raise InputError(f"scenario.carrier_hz is {self.carrier_hz:g}: dilation needs ten times the Doppler")
        if self.codes not in CODE_KINDS and not self.codes_file:
            raise InputError(
                f"scenario.codes must be {' or '.join(CODE_KINDS)}, or a {', '.join(CODES_SUFFIXES)} file; "
                f"found {self.codes!r}"
            )
        if self.ebn0_db is not None and self.cn0_dbhz is not None:
            raise InputError("scenario.ebn0_db and scenario.cn0_dbhz both set the noise: set one to null")

    def _check_spot(self) -> None:
        if self.spot is None:
            return
        if self.channel is not None:
            raise InputError("scenario.channel and scenario.elevation_deg both give the devices' paths: drop one")
        if not self.spot.in_view:
            raise InputError(
                f"at scenario.elevation_deg={self.elevation_deg:g}, the satellite is below the horizon of part of the "
                "spot: raise it, or lower scenario.spot_radius_km"
            )
        if (needed := self.prefix_for(self.spot)) > self.prefix:
            raise InputError(
                f"scenario.prefix is {self.prefix} samples, but the delays in a spot of {self.spot_radius_km:g} km at "
                f"{self.elevation_deg:g} degrees need {needed}: lengthen it, or lower scenario.spot_radius_km"
            )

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
    def burst_samples(self) -> int:
        return self.frames * self.doppler_bins * self.symbol_samples

    @property
    def levels(self) -> list[Any]:
        """The alphabet at unit mean power: floats, or complex numbers if `complex_alphabet`."""
        return unit_levels(self.alphabet)

    @property
    def complex_alphabet(self) -> bool:
        return isinstance(self.alphabet[0], tuple)

    @property
    def packet_bits(self) -> float:
        return self.delay_bins * math.log2(len(self.alphabet))

    @property
    def bit_energy(self) -> float:
        """A unit-gain device's energy per bit, on all antennas and with the prefixes."""
        return self.symbol_samples * self.antennas / self.packet_bits

    @property
    def fixed_noise_variance(self) -> float | None:
        """That of one sample on one antenna, unless `snr_db` makes it follow each burst's power."""
        if self.cn0_dbhz is not None:
            power = self.antennas / (self.frames * self.doppler_bins)
            return power / self.sample_s * 10 ** (-self.cn0_dbhz / 10)
        return None if self.ebn0_db is None else self.bit_energy * 10 ** (-self.ebn0_db / 10)

    @property
    def interferers(self) -> tuple[str, ...]:
        """The keys of those that are switched on."""
        return tuple(key for key in INTERFERER_KEYS if getattr(self, key) is not None)

    @property
    def codes_file(self) -> str | None:
        return str(self.codes) if str(self.codes).lower().endswith(CODES_SUFFIXES) else None

    def without_own_files(self) -> "Scenario":
        """The same sizes on the built-in channel and codes, which is all that a receiver needs."""
        return replace(self, channel=None, codes="gaussian" if self.codes_file else self.codes)

    @property
    def spot(self) -> Spot | None:
        if self.elevation_deg is None:
            return None
        return Spot(self.elevation_deg, self.spot_radius_km, self.altitude_km, self.carrier_hz)

    @property
    def physical_paths(self) -> bool:
        """Whether delays are fractional, a device has one drifting Doppler, and the antennas' gains differ."""
        return self.physical or self.elevation_deg is not None

    @property
    def clock_hz(self) -> float:
        """The largest error of a device's carrier."""
        return self.clock_ppm * 1e-6 * self.carrier_hz

    @property
    def search_doppler_hz(self) -> float:
        """The Doppler that a receiver should cover, either way. In a spot, it holds for the whole pass."""
        return (self.spot.horizon_doppler_hz if self.spot else self.max_doppler_hz) + self.clock_hz

    @property
    def path_offsets(self) -> list[float]:
        """Each path's delay after the first, in samples."""
        offsets = self._exact_offsets(self.physical_paths)
        return offsets if self.physical_paths else [float(round(offset)) for offset in offsets]

    def prefix_for(self, spot: Spot) -> int:
        """The shortest prefix that holds every path from a spot, with the centre's delay at its middle."""
        earliest, latest = (bound / self.sample_s for bound in spot.delay_bounds_s)
        return math.ceil(2 * max(-earliest, latest + max(self._exact_offsets(physical=True))))

    def _exact_offsets(self, physical: bool) -> list[float]:
        default = PHYSICAL_DELAY_SPREAD_S if physical else self.sample_s
        spread = default if self.delay_spread_s is None else self.delay_spread_s
        return [delay * spread / self.sample_s for delay in PROFILES[self.profile].delays]
