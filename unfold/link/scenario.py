"""Everything that defines the link."""

import math
from dataclasses import dataclass, replace
from typing import Any

from unfold.errors import InputError, require_count, require_range, warn
from unfold.link.alphabet import Alphabet, is_symmetric, stored_alphabet, unit_levels
from unfold.link.geometry import Spot
from unfold.link.profiles import PROFILES

PHYSICAL_DELAY_SPREAD_S = 35e-9
CODE_KINDS = ("gaussian", "flat")
AMPLIFIERS = ("rapp", "saleh")
INTERFERER_KEYS = ("impulse_db", "noise_burst_db", "fm_db", "hopper_db", "chirp_db", "jammer_db", "hump_db")
CODES_SUFFIXES = (".npz", ".npy", ".mat")


@dataclass(frozen=True)
class Scenario:
    """The parameters of the link. The defaults are the paper's scenario, with off-grid Doppler shifts.

    Args:
        devices: U, the number of registered devices.
        activity: The probability that a device transmits in a burst.
        delay_bins: M, the number of subcarriers. It is also the number of symbols in a packet.
        doppler_bins: N, the number of OFDM symbols in a frame.
        frames: Q, the number of frames over which each symbol is spread.
        spacing_hz: The subcarrier spacing, in Hz.
        prefix: The length of the cyclic prefix of every OFDM symbol, in samples.
        array_z: Nz, the number of antennas along the z axis.
        array_y: Ny, the number of antennas along the y axis.
        alphabet: The symbol levels. Give positive, increasing amplitudes, or complex levels as pairs [re, im], or a
            name, which is `learned`, `qpsk`, `8psk` or `16qam`. The levels are scaled to unit mean power.
        profile: The 3GPP NTN-TDL channel profile, which is A, B, C or D.
        delay_spread_s: The delay spread, in seconds. If not set, it is one sample, or 35 ns in the physical scenario.
        max_delay_samples: The largest delay of any path, in samples. If not set, it equals the prefix.
        max_doppler_hz: The largest Doppler shift, in Hz. Shifts are uniform between minus and plus this value.
        on_grid: Round each Doppler shift to the nearest Doppler bin.
        physical: Use the physical scenario. It has fractional delays, one drifting Doppler shift for each device, and
            antenna gain errors.
        power_spread_db: The width of the range of device powers, in dB. The powers are uniform in dB.
        snr_db: The ratio of received signal power to noise power in each burst, in dB.
        ebn0_db: Eb/N0 of a device with unit gain, in dB. If set, it replaces `snr_db`.
        elevation_deg: The satellite's elevation at the centre of a spot beam, in degrees. If set, the devices are
            placed in this spot, and the orbit gives their delays, Doppler shifts and directions. Paths and antenna
            gains are then as in the physical scenario.
        spot_radius_km: The radius of the spot beam, in km.
        altitude_km: The altitude of the circular orbit, in km.
        carrier_hz: The carrier frequency, in Hz.
        clock_ppm: The largest error of a device's oscillator, in ppm. The frequency error adds to the Doppler shift.
        dilation: Also simulate the time compression that the Doppler effect causes.
        backoff_db: The back-off of the devices' amplifiers, in dB. It is the ratio of the saturation power to the mean
            power of a device with unit gain. If not set, the amplifiers are linear.
        linewidth_hz: The linewidth of each device's Wiener phase noise, in Hz.
        antenna_phase_deg: The largest unknown phase error of an antenna, in degrees.
        tone_db: Add an interfering carrier from one direction. The value is its interference-to-noise ratio (INR) on
            one antenna, in dB.
        dc_db: Add a different DC offset to each antenna. The value is its power relative to the noise, in dB.
        strangers: The number of interfering devices in every burst. The receiver does not know their codes.
        codes: The spreading codes. Give `gaussian`, `flat`, or your own codes file. Flat codes have constant modulus in
            delay-time, which lowers the peak power.
        channel: Your own channel, as a .npz or .mat file or as FILE.py:Class. It gives the paths and the directions.
        cn0_dbhz: C/N0 of a device with unit gain, summed over all antennas, in dB-Hz. If set, it replaces `snr_db`.
        impulse_db: Add impulses of 20 microseconds from one direction. The value is the INR on one antenna during an
            impulse, in dB.
        impulses_per_second: The mean number of impulses per second.
        noise_burst_db: Add bursts of wideband noise from one direction, 25 per second and each 2 ms long. The value is
            the INR on one antenna during a noise burst, in dB.
        fm_db: Add a narrowband FM signal from one direction, at a random frequency in the band. The value is its INR on
            one antenna, in dB.
        fm_width_hz: The width of the FM signal's frequency range, in Hz.
        hopper_db: Add a frequency hopper from one direction, with 100 hops per second, each 5 ms long and 40 kHz wide.
            The value is the INR on one antenna during a hop, in dB.
        chirp_db: Add a carrier from one direction that sweeps across the band. The value is its INR on one antenna, in
            dB.
        chirp_period_s: The duration of one sweep, in seconds.
        jammer_db: Add continuous wideband noise from one direction. The value is its INR on one antenna, in dB.
        hump_db: Add a bump, 20 kHz wide, to the noise spectrum of every antenna. The value is the added density at its
            peak, relative to the noise floor, in dB.
        dither_hz: Each packet moves its carrier by a random amount, uniform up to plus or minus this, in Hz. That lets
            a receiver tell more devices apart. The device retunes its oscillator, so it acts as a clock error does.
        pilots: The number of symbols at the start of each packet that have the index 0, and carry no payload.
        amplifier: The amplifiers' model, with `backoff_db`. `rapp` only compresses, and `saleh` also turns the phase.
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
    dither_hz: float = 0.0
    pilots: int = 0
    amplifier: str = "rapp"

    def __post_init__(self) -> None:
        object.__setattr__(self, "alphabet", stored_alphabet(self.alphabet))
        object.__setattr__(self, "profile", str(self.profile).upper())
        object.__setattr__(self, "amplifier", str(self.amplifier).lower())
        object.__setattr__(self, "codes", str(self.codes) if self.codes_file else str(self.codes).lower())
        object.__setattr__(self, "channel", None if self.channel is None else str(self.channel))
        require_count("scenario.devices", self.devices, 1, 10_000)
        require_count("scenario.frames", self.frames, 1, 1024)
        require_count("scenario.prefix", self.prefix, 0, 65_536)
        for name in ("delay_bins", "doppler_bins"):
            require_count(f"scenario.{name}", getattr(self, name), 2, 256)
        for name in ("array_z", "array_y"):
            require_count(f"scenario.{name}", getattr(self, name), 1, 32)
        require_count("scenario.pilots", self.pilots, 0, self.delay_bins - 1)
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
        require_range("scenario.dither_hz", self.dither_hz, 0, 0.5 / self.sample_s)
        require_range("scenario.linewidth_hz", self.linewidth_hz, 0, 1 / self.sample_s)
        require_range("scenario.antenna_phase_deg", self.antenna_phase_deg, 0, 180)
        require_count("scenario.strangers", self.strangers, 0, 1000)
        require_range("scenario.impulses_per_second", self.impulses_per_second, 0, 1e5)
        require_range("scenario.fm_width_hz", self.fm_width_hz, 0, 1e9)
        require_range("scenario.chirp_period_s", self.chirp_period_s, 1e-6, 1e3)
        if not isinstance(self.dilation, bool):
            raise InputError(f"scenario.dilation must be true or false, found {self.dilation!r}")
        if self.dilation and self.search_doppler_hz > 0.1 * self.carrier_hz:
            raise InputError(
                f"scenario.carrier_hz is {self.carrier_hz:g}, but dilation needs a carrier of at least ten times the "
                "largest Doppler shift"
            )
        if self.amplifier not in AMPLIFIERS:
            raise InputError(f"scenario.amplifier must be {' or '.join(AMPLIFIERS)}, found {self.amplifier!r}")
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
            raise InputError(
                "scenario.channel and scenario.elevation_deg both give the devices' paths: remove one of them"
            )
        if not self.spot.in_view:
            raise InputError(
                f"at scenario.elevation_deg={self.elevation_deg:g}, the satellite is below the horizon for part of "
                "the spot: raise scenario.elevation_deg, or lower scenario.spot_radius_km"
            )
        if (needed := self.prefix_for(self.spot)) > self.prefix:
            raise InputError(
                f"scenario.prefix is {self.prefix} samples, but the delays in a spot of {self.spot_radius_km:g} km at "
                f"{self.elevation_deg:g} degrees need {needed}: raise scenario.prefix, or lower "
                "scenario.spot_radius_km"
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
        """Na, the number of antennas."""
        return self.array_z * self.array_y

    @property
    def sample_s(self) -> float:
        """Ts, the sample period in seconds."""
        return 1 / (self.delay_bins * self.spacing_hz)

    @property
    def symbol_samples(self) -> int:
        """The length of one OFDM symbol with its prefix, in samples."""
        return self.prefix + self.delay_bins

    @property
    def symbol_s(self) -> float:
        """Tsym, the duration of one OFDM symbol with its prefix, in seconds."""
        return self.symbol_samples * self.sample_s

    @property
    def doppler_resolution_hz(self) -> float:
        """The width of one Doppler bin, in Hz."""
        return 1 / (self.doppler_bins * self.symbol_s)

    @property
    def airtime_s(self) -> float:
        """The duration of one burst, in seconds."""
        return self.frames * self.doppler_bins * self.symbol_s

    @property
    def burst_samples(self) -> int:
        """The length of one burst with its prefixes, in samples."""
        return self.frames * self.doppler_bins * self.symbol_samples

    @property
    def levels(self) -> list[Any]:
        """The alphabet at unit mean power. The levels are complex if `complex_alphabet` is true, and otherwise real."""
        return unit_levels(self.alphabet)

    @property
    def complex_alphabet(self) -> bool:
        """Whether the levels are complex numbers, instead of positive, increasing amplitudes."""
        return isinstance(self.alphabet[0], tuple)

    @property
    def ambiguous(self) -> bool:
        """Whether a receiver that does not know a packet's complex gain can take its symbols for others."""
        return not self.pilots and is_symmetric(self.alphabet)

    def warn_if_ambiguous(self) -> None:
        """Issue an `InputWarning` if the alphabet is `ambiguous`."""
        if self.ambiguous:
            warn(
                "the alphabet is ambiguous: a rotation maps it onto itself, so without pilots a receiver cannot tell "
                "which symbols were sent. Give the link pilots, such as --scenario.pilots=2"
            )

    @property
    def payload_symbols(self) -> int:
        """The number of symbols in a packet that follow its pilots."""
        return self.delay_bins - self.pilots

    @property
    def packet_bits(self) -> float:
        """The number of payload bits in one packet."""
        return self.payload_symbols * math.log2(len(self.alphabet))

    @property
    def bit_energy(self) -> float:
        """The energy per payload bit of a device with unit gain, over all antennas, with prefixes and pilots."""
        power = (self.payload_symbols + self.pilots * abs(self.levels[0]) ** 2) / self.delay_bins
        return power * self.symbol_samples * self.antennas / self.packet_bits

    @property
    def fixed_noise_variance(self) -> float | None:
        """The noise variance of one sample on one antenna, or None if `snr_db` sets the noise for each burst."""
        if self.cn0_dbhz is not None:
            power = self.antennas / (self.frames * self.doppler_bins)
            return power / self.sample_s * 10 ** (-self.cn0_dbhz / 10)
        return None if self.ebn0_db is None else self.bit_energy * 10 ** (-self.ebn0_db / 10)

    @property
    def interferers(self) -> tuple[str, ...]:
        """The keys from `impulse_db` to `hump_db` that switch on an interferer in this scenario."""
        return tuple(key for key in INTERFERER_KEYS if getattr(self, key) is not None)

    @property
    def codes_file(self) -> str | None:
        """The path in `codes`, or None if the codes are of a built-in kind."""
        return str(self.codes) if str(self.codes).lower().endswith(CODES_SUFFIXES) else None

    def without_own_files(self) -> "Scenario":
        """Return a copy that uses the built-in channel and codes. A receiver does not need the user's files."""
        return replace(self, channel=None, codes="gaussian" if self.codes_file else self.codes)

    @property
    def spot(self) -> Spot | None:
        """The geometry of the spot beam, or None if `elevation_deg` is not set."""
        if self.elevation_deg is None:
            return None
        return Spot(self.elevation_deg, self.spot_radius_km, self.altitude_km, self.carrier_hz)

    @property
    def physical_paths(self) -> bool:
        """Whether delays are fractional, each device has one drifting Doppler shift, and antenna gains have errors."""
        return self.physical or self.elevation_deg is not None

    @property
    def clock_hz(self) -> float:
        """The largest carrier frequency error of a device, in Hz."""
        return self.clock_ppm * 1e-6 * self.carrier_hz

    @property
    def search_doppler_hz(self) -> float:
        """The largest frequency offset that a receiver must search, in Hz. In a spot, it covers the whole pass."""
        return (self.spot.horizon_doppler_hz if self.spot else self.max_doppler_hz) + self.clock_hz + self.dither_hz

    @property
    def path_offsets(self) -> list[float]:
        """The delay of each path relative to the first path, in samples."""
        offsets = self._exact_offsets(self.physical_paths)
        return offsets if self.physical_paths else [float(round(offset)) for offset in offsets]

    def prefix_for(self, spot: Spot) -> int:
        """Return the shortest prefix, in samples, that covers the delay of every path from `spot`.

        The delay of the spot's centre is placed at the middle of the prefix.
        """
        earliest, latest = (bound / self.sample_s for bound in spot.delay_bounds_s)
        return math.ceil(2 * max(-earliest, latest + max(self._exact_offsets(physical=True))))

    def _exact_offsets(self, physical: bool) -> list[float]:
        default = PHYSICAL_DELAY_SPREAD_S if physical else self.sample_s
        spread = default if self.delay_spread_s is None else self.delay_spread_s
        return [delay * spread / self.sample_s for delay in PROFILES[self.profile].delays]
