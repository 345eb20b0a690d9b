"""Measure LR-FHSS with the same fading as scripts/messages.py, for that script's plot. It needs `pip install lrfhss`.

    python scripts/lr_fhss.py && python scripts/messages.py plot

The encoder and the blind receiver come from the package lrfhss, with its defaults. Each 20-byte packet has no
collisions, an ideal beam, and no Doppler shift or drift. In Eb/N0, the energy includes the headers, and the bits are
those of the payload only.
"""

import contextlib
import io
import math
from functools import partial
from importlib import import_module
from types import ModuleType

import numpy as np

from messages import key_of, new_parser, record
from unfold.link.draw import Split, Stream, draw_transmission, generator
from unfold.link.presets import SPOT
from unfold.link.scenario import Scenario

BYTES, SILENCE_S = 20, 0.15
EBN0_DB = {8: (11, 9), 9: (14, 12)}  # for each of LoRaWAN's data rates


def heard(lrfhss: ModuleType, data_rate: int, ebn0_db: float, split: Split, seed: int) -> dict[str, float]:
    """One packet."""
    rng, rate_hz = generator(seed, split, Stream.PACKETS), lrfhss.config.FS
    payload, paths = rng.bytes(BYTES), draw_transmission(Scenario(**SPOT, devices=1), rng)
    sent = lrfhss.encode(payload, dr=data_rate)[0]
    spread_hz = (paths.doppler_hz[0] - paths.doppler_hz[0, 0]).numpy()
    fading = np.exp(2j * np.pi * np.outer(np.arange(len(sent)) / rate_hz, spread_hz)) @ paths.gain[0].numpy()
    samples = np.pad(sent * fading, round(SILENCE_S * rate_hz))
    variance = np.vdot(sent, sent).real / (8 * BYTES) / 10 ** (ebn0_db / 10)
    samples += rng.standard_normal(2 * len(samples)).view(complex) * math.sqrt(variance / 2)
    with contextlib.redirect_stdout(io.StringIO()):
        found = [bytes(one["bytes"]) for one in lrfhss.decode(samples) if one["crc"]]
    right = found.count(payload)
    counts = {"sent": 1, "lost": int(not right), "wrong": len(found) - right, "repeated": max(right - 1, 0)}
    return {**counts, "seconds": len(samples) / rate_hz}


def main() -> None:
    parser = new_parser(__doc__, 100)
    args = parser.parse_args()
    try:
        lrfhss = import_module("lrfhss")
    except ImportError:
        parser.error("this comparison needs `pip install lrfhss`")
    for data_rate, points in EBN0_DB.items():
        lrfhss.retune_dr(data_rate)
        airtime_s = np.count_nonzero(lrfhss.encode(bytes(BYTES), dr=data_rate)[0]) / lrfhss.config.FS
        for ebn0_db in points:
            name, cn0_dbhz = (
                f"LR-FHSS DR{data_rate}, {airtime_s:.2f} s",
                ebn0_db + 10 * math.log10(8 * BYTES / airtime_s),
            )
            measure = partial(heard, lrfhss, data_rate, ebn0_db, Split[args.split.upper()])
            record(key_of("lr-fhss", name, airtime_s, cn0_dbhz, ebn0_db, 0), "sent", args.messages, args.split, measure)


if __name__ == "__main__":
    main()
