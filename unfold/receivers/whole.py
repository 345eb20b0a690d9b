"""`whole`: interference cancellation that ignores the alphabet, which suits learning one.

    a = beam^H (w + C^H (y - C w))
    w = w + step / (1 + crowding load) (beam a - w)

Each slot keeps the amplitudes that were measured. Slots that share a comb and a beam move at once, so their `load`
shortens the step. Each layer has its own constants, and so has the EM step before it.
"""

from dataclasses import dataclass

from torch import nn

from unfold.errors import InputError, require_count, require_range
from unfold.parts import Bounded, Iterate, PathEm, PathReadout, Problem, Range, SampleSearch, Scenario, UnfoldedReceiver
from unfold.receivers.stages import Stages
from unfold.sensing.paths import tuning
from unfold.sensing.paths.sensing import PathSensing


@dataclass(frozen=True)
class WholeConfig:
    """The searches and layers of `whole`.

    Args:
        rounds: The number of searches in one pass. The layers stop when a search finds nothing.
        layers: The number of layers after each search.
        last_layers: The number of further layers after the last search.
        slots: A limit on the paths in one burst. By default, the devices cannot fill it.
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
    slots: int | None = None
    paths: int = 6
    combs: int = 16
    comb_sigmas: float = tuning.COMB_SIGMAS
    carriers: int = tuning.CARRIERS
    doppler_hz: float = tuning.DOPPLER_HZ
    head_widths: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.head_widths is not None:
            object.__setattr__(self, "head_widths", tuple(self.head_widths))
        for name in ("rounds", "layers", "last_layers", "paths", "combs"):
            require_count(f"whole.{name}", getattr(self, name), 1, 1000)
        require_count("whole.carriers", self.carriers, 0, 100)
        require_range("whole.comb_sigmas", self.comb_sigmas, 0)
        require_range("whole.doppler_hz", self.doppler_hz, 0)


class WholeLayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.constants = Bounded({"residual_step": Range(0.95, 0.4, 1.2), "crowding": Range(3.0, 0.5, 12.0)})

    def forward(self, problem: Problem, state: Iterate) -> Iterate:
        step, crowding = self.constants()
        seen = problem.operator.last_measured()
        measured, step = problem.operator.from_beams(seen.amplitudes), step / (1 + crowding * seen.load[:, None, None])
        return Iterate(state.w + step * (measured - state.w), state.variance, state.memory)


class Whole(UnfoldedReceiver):
    def __init__(self, scenario: Scenario, config: WholeConfig) -> None:
        self.config, searched = config, config.rounds * config.layers
        super().__init__(
            scenario,
            [WholeLayer() for _ in range(searched + config.last_layers)],
            config.slots,
            search_after=list(range(config.layers, searched, config.layers)),
            operator="beams",
            head_widths=config.head_widths,
            stop_early=True,
        )

    def use_stages(self, stages: Stages) -> None:
        super().use_stages(stages)
        config, sensing = self.config, self.sensing
        if not isinstance(sensing, PathSensing):
            raise InputError("`whole` needs real paths, and so another operator than `taps`")
        sensing.em, sensing.carriers = PathEm(self.scenario, len(self.layers)), config.carriers
        sensing.search_up_to(self.scenario, config.doppler_hz)
        if isinstance(sensing.search, SampleSearch):
            sensing.search.combs, sensing.search.comb_sigmas = config.combs, config.comb_sigmas
        if isinstance(self.readout, PathReadout):
            self.readout.decoder.paths = config.paths
