"""Draw the two spot-beam sweeps in one plot, and print the Eb/N0 at which each packet error rate is 5%.

python scripts/spot_figure.py [--folder docs/figures]
"""

import argparse
import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from unfold.evaluation.intervals import crossing
from unfold.evaluation.plots.styles import STYLES
from unfold.evaluation.plots.sweep import mark_satellites
from unfold.link.scenario import Scenario

SWEEPS = {"learned": ("learned alphabet", "#CC3311"), "npam": ("NPAM", None)}
TARGET = 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "--folder", type=Path, default=Path("docs/figures"), help="the folder with the two CSV files, and for spot.png"
    )
    folder = parser.parse_args().folder
    figure = Figure(figsize=(9, 4.4), layout="constrained")
    axes = figure.subplots()
    for sweep, (alphabet, own_colour) in SWEEPS.items():
        with (folder / f"spot-{sweep}.csv").open(encoding="utf-8") as file:
            rows = sorted(csv.DictReader(file), key=lambda row: float(row["ebn0_db"]))
        for name in dict.fromkeys(row["receiver"] for row in rows):
            own = [row for row in rows if row["receiver"] == name]
            x, lost, low, high = np.array(
                [[row[key] for key in ("ebn0_db", "lost", "lost_low", "lost_high")] for row in own], float
            ).T
            colour, marker, _ = STYLES[name.replace("whole-genie", "whole")]
            colour, genie, measured = own_colour or colour, "genie" in name, low > 0
            style = {"linestyle": "--", "linewidth": 1} if genie else {"marker": marker, "markersize": 4}
            axes.plot(x[measured], lost[measured], color=colour, label=f"{name}, {alphabet}", **style)  # type: ignore[arg-type]
            if not genie:
                axes.fill_between(x[measured], low[measured], high[measured], color=colour, alpha=0.15, linewidth=0)
                axes.plot(x[~measured], high[~measured], "v", color=colour, markerfacecolor="none")
            at = [crossing(x, values, TARGET) for values in (lost, low, high)]
            print("{}, {}: 5% lost at {:.1f} [{:.1f}, {:.1f}] dB".format(name, alphabet, *at))
    axes.plot([], [], "v", color="grey", markerfacecolor="none", label="none lost: the upper bound")
    mark_satellites(axes, Scenario(elevation_deg=30))
    axes.set(xlabel="Eb/N0 (dB)", ylabel="Packet error rate in a spot", yscale="log", ylim=(6e-4, 1.3))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False, fontsize="small")
    figure.savefig(folder / "spot.png", dpi=110)


if __name__ == "__main__":
    main()
