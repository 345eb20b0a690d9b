"""Draw the packets that `soft-ic` loses against the load, with and without dither. It resumes.

python scripts/dither_figure.py
"""

import shutil
from itertools import product

from matplotlib.figure import Figure

import unfold
from unfold.link.tasks import TASKS

DEVICES = {15e3: (20, 60, 80, 100, 125, 150), 0.0: (20, 40, 60, 80)}  # by the dither, in Hz
SPREADS_DB = (0, 10)
PACKETS = 1000
OUT = "runs/results/load"


def main() -> None:
    link, curves = TASKS["set3-crowded"].scenario, list(product(DEVICES, SPREADS_DB))
    tasks = {
        f"{devices} devices, {dither:g} Hz, {spread} dB": {"task": "set3-crowded", "bursts": -(-PACKETS // devices)}
        | {"devices": devices, "dither_hz": dither, "power_spread_db": spread}
        for dither, spread in curves
        for devices in DEVICES[dither]
    }
    rows = iter(unfold.compare(["soft-ic"], tasks, OUT, roc=False))
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="load, bit/s/Hz", ylabel="packets lost, %", yscale="log")
    for dither, spread in curves:
        own = [next(rows) for _ in DEVICES[dither]]
        load = [devices * link.packet_bits / link.burst_samples for devices in DEVICES[dither]]
        lost, low, high = ([100 * row[key] for row in own] for key in ("lost", "lost_low", "lost_high"))
        label = (
            f"{'with' if dither else 'no'} dither, {f'powers spread over {spread} dB' if spread else 'equal powers'}"
        )
        (line,) = axes.plot(load, lost, "o--" if spread else "o-", label=label)
        axes.fill_between(load, low, high, color=line.get_color(), alpha=0.15, linewidth=0)
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    figure.savefig("docs/figures/load.png", dpi=110)
    shutil.copyfile(f"{OUT}/table.csv", "docs/figures/load.csv")


if __name__ == "__main__":
    main()
