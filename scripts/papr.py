"""Measure the peak-to-average power ratio (PAPR) of packets, and what an amplifier does to messages.

python scripts/papr.py               # for docs/link.md. Every packet has its own code and payload
python scripts/papr.py --messages    # for docs/message-format.md, at a spacing of 7.5 kHz
"""

import sys
from dataclasses import replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from bench.measure import header, row
from unfold import send_message
from unfold.commands.parsing import add_switch, new_parser, parse
from unfold.link.bursts import Simulator
from unfold.link.impairments import amplify
from unfold.link.modem import spread
from unfold.link.scenario import CODE_KINDS, Scenario
from unfold.link.waveform import peak_to_average_db
from unfold.numerics import power

MESSAGES, RATE_HZ, SPACING_HZ = 30, 1.92e6, 7500  # 16 times oversampled
CHANNELS_HZ, DISTANCES_HZ = (125e3, 200e3), (75e3, 100e3, 200e3)
BACKOFFS_DB = {
    "Linear": 100.0,
    "6 dB of back-off": 6.0,
    "3 dB of back-off": 3.0,
    "No back-off": 0.0,
    "Hard limiter": -30.0,
}


def quantile(values: np.ndarray, share: float) -> str:
    low, high = stats.quantile_test(values, p=share).confidence_interval()
    return f"{np.quantile(values, share):.2f} [{low:.2f}, {high:.2f}]"


def radio_figures(ideal: Tensor, backoff_db: float) -> list[float]:
    """Of one message of unit power in the middle of its channel, in the order of the table's columns."""
    sent = amplify(Scenario(backoff_db=backoff_db), ideal, 1)
    level, spectrum = power(sent).mean(), power(torch.fft.fft(sent))
    hz = torch.fft.fftfreq(len(sent), 1 / RATE_HZ)
    distance_hz, order = hz.abs().sort()
    ratios = [power(sent).max() / level, 10 ** (backoff_db / 10) / level, level / power((sent * ideal.conj()).mean())]
    for width_hz in CHANNELS_HZ:
        own, lower, upper = (spectrum[(hz - side * width_hz).abs() < width_hz / 2].sum() for side in (0, -1, 1))
        ratios.append(max(lower, upper) / own)
    inside = spectrum[hz.abs() < 8 * SPACING_HZ].mean()
    ratios += [spectrum[(hz.abs() - one).abs() < SPACING_HZ / 2].mean() / inside for one in DISTANCES_HZ]
    occupied_hz = 2 * distance_hz[spectrum[order].cumsum(0) > 0.99 * spectrum.sum()][0]
    return [*(10 * float(one.log10()) for one in ratios), float(occupied_hz) / 1e3]


def messages(seed: int) -> None:
    rng, figures = np.random.default_rng(seed), []
    for _ in range(MESSAGES):
        ideal = send_message(
            rng.bytes(20), rate_hz=RATE_HZ, offset_hz=-7.5 * SPACING_HZ, frames=1, spacing_hz=SPACING_HZ
        )
        figures.append([radio_figures(ideal / power(ideal).mean().sqrt(), one) for one in BACKOFFS_DB.values()])
    names = ["PAPR, dB", "below saturation, dB", "distortion loss, dB"]
    names += [f"next {one / 1e3:g} kHz channel, dBc" for one in CHANNELS_HZ]
    header("amplifier", *names, *(f"density at {one / 1e3:g} kHz, dB" for one in DISTANCES_HZ), "99% width, kHz")
    for name, means in zip(BACKOFFS_DB, np.mean(figures, 0).tolist(), strict=True):
        row(name, *means)
    margin = 1.96 * stats.sem(figures).max(0)
    print(f"Means of {MESSAGES} messages. The widest 95% interval of each column, plus or minus: {margin.round(2)}")


def main() -> None:
    parser = new_parser("papr", __doc__)
    parser.prog = "scripts/papr.py"
    parser.add_argument("--packets", type=int, default=5000, help="The number of packets for each kind of codes.")
    parser.add_argument("--seed", type=int, default=0, help="The random seed.")
    add_switch(parser, "--messages", "Measure messages instead of packets.")
    parser.add_class_arguments(Scenario, "scenario")
    args = parse(parser, sys.argv)
    if args.messages:
        messages(args.seed)
        return
    header("codes", "packets", "median, dB", "99th percentile, dB")
    for kind in CODE_KINDS:
        simulator = Simulator(replace(Scenario(**args.scenario.as_dict()), devices=args.packets, codes=kind), args.seed)
        frames = spread(simulator.scenario, simulator.codes, simulator.transmission(0).symbols)
        values = torch.cat([peak_to_average_db(part) for part in frames.split(100)]).numpy()
        row(f"`{kind}`", f"{len(values):,}", quantile(values, 0.5), quantile(values, 0.99))


if __name__ == "__main__":
    main()
