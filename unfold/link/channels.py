"""Channel models that users bring: a table of links, or a class that draws them."""

import math
import pickle
from collections.abc import Iterable, Mapping
from operator import ne
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from unfold.errors import InputError, warn
from unfold.link.scenario import Scenario

MAX_GAIN_DB = 30.0  # of a table's mean power, either way. Shadowing stays within this, and a path loss does not
MAX_DOPPLER_RATE_HZ_PER_S = 1e5  # ten times that of the lowest orbit in the Ka band
LEAST_DOPPLER_HZ = 100.0  # no orbit keeps every link below this, so such values are probably in kHz
HELD_OUT = 10  # validation and test each get one row in this many
FEW_LINKS = 8  # fewer may all be in a deep fade, or all be near the point of zero Doppler


class Links(NamedTuple):
    """D links with P paths each."""

    gain: np.ndarray  # [D, P] complex
    delay_s: np.ndarray  # [D, P], from the burst's first sample
    doppler_hz: np.ndarray  # [D, P]
    cosines: np.ndarray  # [D, 2], of the direction along the array's z and y
    doppler_rate_hz_per_s: np.ndarray  # [D]


class ChannelModel(Protocol):
    """The interface of your own channel class, which `scenario.channel` names as `FILE.py:Class`.

    The class is built as `Class(scenario)`. It needs no base class.
    """

    def draw(self, rng: np.random.Generator, count: int) -> Mapping[str, Any]:
        """Draw the channels of `count` devices, with P paths each.

        Args:
            rng: The random generator. Use no other source of randomness, so that a seed gives the same bursts.
            count: D, the number of links to draw.

        Returns:
            A dict of arrays, with the same keys as a channel file.

            - `gain`, `[D, P]`, is the complex gain of each path.
            - `delay_s`, `[D, P]`, is the delay in seconds from the burst's first sample.
            - `doppler_hz`, `[D, P]` or `[D]`, is the Doppler shift in Hz.
            - `cosines`, `[D, 2]`, has the direction cosines along the array's z and y axes.
            - `doppler_rate_hz_per_s`, `[D]`, is the Doppler rate in Hz/s. It is optional.
        """


class ChannelTable:
    """Draws rows of a table. `part` is 0 for training, 1 for validation and 2 for test, and the parts share no row."""

    def __init__(self, links: Links, part: int) -> None:
        count = len(links.gain)
        if count < 3:
            raise InputError(f"has {count} links, but needs at least 3: one each for training, validation and test")
        held = max(count // HELD_OUT, 1)
        order = np.random.RandomState(0).permutation(count)  # a stream that NumPy never changes, and no run's seed
        self.links, self.rows = links, np.split(order, [count - 2 * held, count - held])[part]

    def draw(self, rng: np.random.Generator, count: int) -> Mapping[str, Any]:
        rows = rng.choice(self.rows, count, replace=count > len(self.rows))
        return {name: values[rows] for name, values in self.links._asdict().items()}


def draw_links(model: ChannelModel, scenario: Scenario, rng: np.random.Generator) -> Links:
    """A checked link for each of the scenario's devices."""
    before = _random_states(rng)
    fields = model.draw(rng, scenario.devices)
    used_rng, *used_others = map(ne, before, _random_states(rng))
    if any(used_others) and not used_rng:
        warn(f"{scenario.channel}: draw uses a global generator in place of rng, so no seed repeats its bursts")
    try:
        links = as_links(fields, scenario)
        if len(links.gain) != scenario.devices:
            raise InputError(f"drew {len(links.gain)} links, but {scenario.devices} were requested")
    except InputError as error:
        raise InputError(f"{scenario.channel}: {error}") from error
    if not isinstance(model, ChannelTable):  # a table is checked once, as a whole
        warn_of_unread(fields, source := scenario.channel or type(model).__name__)
        check_units(links, source, refuse=False)
    return links


def as_links(fields: Any, scenario: Scenario) -> Links:
    """The fields in their full shapes, if the scenario's link can carry them."""
    if not isinstance(fields, Mapping):
        raise InputError(f"expected a dict of {', '.join(Links._fields)}, found {type(fields).__name__}")
    if missing := [name for name in Links._fields if name not in fields and name != "doppler_rate_hz_per_s"]:
        raise InputError(f"lacks {' and '.join(missing)}; it has {', '.join(map(str, fields)) or 'nothing'}")
    gain = _numbers(fields, "gain", complex)
    gain = gain[:, None] if gain.ndim == 1 else gain
    if gain.ndim != 2 or not gain.size:
        raise InputError(f"gain: expected shape [links, paths], found {list(gain.shape)}")
    count, paths = gain.shape
    if count != paths == _numbers(fields, "cosines", float).size / 2:  # which counts the links in any layout
        raise InputError(f"gain: has shape {list(gain.shape)}, so its {paths} links are in columns: transpose it")
    has_rate = "doppler_rate_hz_per_s" in fields
    links = Links(
        gain,
        np.where(gain != 0, _shaped(fields, "delay_s", (count, paths)), 0),  # padding may carry any value
        np.where(gain != 0, _shaped(fields, "doppler_hz", (count, paths), (count, 1)), 0),
        _shaped(fields, "cosines", (count, 2)),
        _shaped(fields, "doppler_rate_hz_per_s", (count, 1))[:, 0] if has_rate else np.zeros(count),
    )
    for name, values in links._asdict().items():
        if not np.isfinite(values).all():
            cure = ". Give an unused path a gain of 0" * (values.shape == gain.shape and name != "cosines")
            place = np.argwhere(~np.isfinite(values))[0].tolist()
            raise InputError(f"{name}: holds NaN or infinity, first at index {place}{cure}")
    _check_delays(links.delay_s, scenario)
    _check_motion(links, scenario)
    return links


def check_units(links: Links, source: str, refuse: bool) -> None:
    """What only many links together can show. It is certain of a whole table, and a doubt in one burst of a class.

    No figure is quoted, so that the warning is the same for every burst.
    """
    gain, power = links.gain, np.square(np.abs(links.gain)).sum(1)
    few = len(gain) < FEW_LINKS and not refuse
    limit, fault = 10 ** (MAX_GAIN_DB * (2 if few else 1) / 10), None
    if refuse and not power.all():
        fault = f"link {power.argmin()} is all zeros"
    elif not (few or gain.imag.any()) and gain.real.max() <= 0:
        fault = "has only real values of at most 0, so it seems to be in dB; give complex amplitudes"
    elif not 1 / limit <= power.mean() <= limit:
        fault = (
            f"the links' mean power is over {MAX_GAIN_DB:g} dB {'below' if power.mean() < 1 else 'above'} 1. Scale it "
            "to about 1: the path loss belongs in scenario.snr_db or scenario.ebn0_db"
        )
    if fault and refuse:
        raise InputError(f"gain: {fault}")
    if fault:
        warn(f"{source}: gain: {fault}")
    if not few and 0 < np.abs(links.doppler_hz).max() < LEAST_DOPPLER_HZ:
        warn(f"{source}: every doppler_hz is below {LEAST_DOPPLER_HZ:g}. If the values are in kHz, convert them to Hz")


def warn_of_unread(names: Iterable[str], source: str) -> None:
    """A misspelt field that is optional would otherwise become zero."""
    if unread := [str(name) for name in names if name not in Links._fields]:
        warn(f"{source}: {', '.join(unread)} is not read, since the fields are {', '.join(Links._fields)}")


def _random_states(rng: np.random.Generator) -> tuple[Any, bytes, bytes]:
    """Those of `rng`, and of NumPy's and torch's global generators."""
    return rng.bit_generator.state, pickle.dumps(np.random.get_state()), torch.get_rng_state().numpy().tobytes()  # noqa: NPY002


def _numbers(fields: Mapping[str, Any], name: str, kind: type) -> np.ndarray:
    try:
        values = np.asarray(fields[name])
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name}: is not an array of numbers ({error})") from error
    if values.dtype.kind not in ("iufc" if kind is complex else "iuf"):
        raise InputError(f"{name}: expected {'complex' if kind is complex else 'real'} numbers, found {values.dtype}")
    return values.astype(kind)


def _shaped(fields: Mapping[str, Any], name: str, *shapes: tuple[int, int]) -> np.ndarray:
    """Axes of length 1 may be missing or moved, as MATLAB does to vectors."""
    values = _numbers(fields, name, float)
    for shape in shapes:
        if values.squeeze().shape == tuple(size for size in shape if size > 1):
            return values.reshape(shape)
    expected = " or ".join(str([size for size in shape if size > 1] or [1]) for shape in shapes)
    hint = ": transpose it, so that each link is a row" if values.shape[::-1] in shapes else ""
    raise InputError(f"{name}: expected shape {expected} to match gain, found {list(values.shape)}{hint}")


def _check_delays(delay_s: np.ndarray, scenario: Scenario) -> None:
    if delay_s.min() < 0:
        raise InputError(f"delay_s: has a delay of {delay_s.min():.3g} s; add a constant, so that none is negative")
    prefix_s, longest = scenario.prefix * scenario.sample_s, delay_s.max()
    if longest <= prefix_s * (1 + 1e-6):
        return
    cure = f"Raise scenario.prefix to {math.ceil(longest / scenario.sample_s)}"
    if longest > 0.5:  # longer than the way to any satellite
        cure = "The delays must be in seconds, not in samples or microseconds"
    elif longest - (earliest := delay_s[delay_s > 0].min()) <= prefix_s:
        cure = f"Subtract the delay that all links share, {earliest:.3g} s"
    raise InputError(
        f"delay_s: link {delay_s.max(1).argmax()} has a delay of {longest:.3g} s, which is longer than the prefix of "
        f"{prefix_s:.3g} s. {cure}"
    )


def _check_motion(links: Links, scenario: Scenario) -> None:
    if (largest := np.abs(links.doppler_hz).max()) > scenario.max_doppler_hz * (1 + 1e-6):
        cure = f"Set scenario.max_doppler_hz={math.ceil(largest)}"
        if largest > 0.5 / scenario.sample_s:
            cure = "The values must be shifts in Hz, without the carrier frequency"
        raise InputError(
            f"doppler_hz: reaches {largest:.6g}, but the receivers search only plus or minus "
            f"{scenario.max_doppler_hz:g} Hz. {cure}"
        )
    if (largest := np.abs(links.doppler_rate_hz_per_s).max()) > MAX_DOPPLER_RATE_HZ_PER_S:
        raise InputError(
            f"doppler_rate_hz_per_s: reaches {largest:.3g}, which is too large for any orbit. The values must be in "
            "Hz/s"
        )
    if (norms := np.linalg.norm(links.cosines, axis=1)).max() > 1 + 1e-6:
        raise InputError(
            f"cosines: link {norms.argmax()} has {links.cosines[norms.argmax()].round(3).tolist()}, whose squares "
            "add up to more than 1. Give direction cosines, not angles"
        )
