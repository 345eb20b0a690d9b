"""The settings of `whole`."""

from dataclasses import dataclass

from unfold.errors import require_count, require_range
from unfold.sensing.paths import tuning


@dataclass(frozen=True)
class WholeConfig:
    """The searches and layers of `whole`.

    Args:
        rounds: The largest number of cancellation stages. A stage is one search and its layers. The stages stop when
            a search finds nothing.
        layers: The number of layers after each search.
        last_layers: The number of layers after the last search.
        devices: The largest number of devices in one burst.
        tracks: The largest number of paths, of all devices together.
        paths: P, the largest number of a device's paths that are combined and reported.
        combs: The largest number of combs that one search examines. A comb is the line spectrum of one path.
        comb_sigmas: A comb is searched if it is this many standard deviations above the noise. Higher is faster.
        carriers: The largest number of interfering carriers that are subtracted.
        doppler_hz: The largest Doppler shift to search, in Hz. It is raised if the scenario needs more.
        head_widths: The widths of the residual blocks of a head that corrects the amplitudes. [] gives a head without
            its ResNet. If not set, there is no head.
    """

    rounds: int = 6
    layers: int = 2
    last_layers: int = 2
    devices: int = 48
    tracks: int = 64
    paths: int = 6
    combs: int = tuning.COMBS
    comb_sigmas: float = tuning.COMB_SIGMAS
    carriers: int = tuning.CARRIERS
    doppler_hz: float = tuning.DOPPLER_HZ
    head_widths: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.head_widths is not None:
            object.__setattr__(self, "head_widths", tuple(self.head_widths))
            for width in self.head_widths:
                require_count("an entry of whole.head_widths", width, 1, 1024)
        for name in ("rounds", "layers", "last_layers", "devices", "paths", "combs"):
            require_count(f"whole.{name}", getattr(self, name), 1, 1000)
        require_count("whole.tracks", self.tracks, self.devices, 2000)
        require_count("whole.carriers", self.carriers, 0, 100)
        require_range("whole.comb_sigmas", self.comb_sigmas, 0)
        require_range("whole.doppler_hz", self.doppler_hz, 0)
