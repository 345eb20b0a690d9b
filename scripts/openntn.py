"""Write a labelled capture of simulated bursts through OpenNTN's suburban channels (3GPP TR 38.811).

    make test-openntn    # installs OpenNTN
    python scripts/openntn.py --out=suburban.npz --bursts=260 --scenario.snr_db=-11

OpenNTN gives the paths and their gains on every antenna, with or without a line of sight. Each device has a random
elevation above 30 degrees, and unit mean power. Its Doppler shift, drift and bulk delay come from the physical
scenario.
"""

import math
import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from unfold.commands.parsing import new_parser, parse
from unfold.errors import InputError, require_count
from unfold.io.arrays import require_size
from unfold.io.captures.capture import write_capture
from unfold.link.bursts import Simulator, noise_variance
from unfold.link.direct import is_exact
from unfold.link.modem import useful_parts
from unfold.link.scenario import Scenario
from unfold.link.waveform import path_waveforms

ELEVATIONS_DEG = (30.0, 90.0)


class Suburb:
    """OpenNTN's uplink from a linear antenna to a circularly polarised array that faces the nadir."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        # Beside this file, `openntn` would name the file itself.
        sys.path[:] = [place for place in sys.path if Path(place).resolve() != Path(__file__).resolve().parent]
        ntn = import_module("openntn")
        import_module("sionna.phy").config.seed = seed
        shared: dict[str, Any] = {"carrier_frequency": scenario.carrier_hz, "precision": "double", "device": "cpu"}
        device = ntn.PanelArray(1, 1, "single", "V", "omni", **shared)
        self.array = ntn.PanelArray(scenario.array_z, scenario.array_y, "dual", "VH", "omni", **shared)
        link = {"ut_array": device, "bs_array": self.array, "direction": "uplink"}
        off = dict.fromkeys(("enable_pathloss", "enable_shadow_fading", "doppler_enabled"), False)
        # The standard has a table for every tenth degree.
        self.models = {
            angle: ntn.SubUrban(elevation_angle=float(angle), **link, **off, **shared) for angle in range(30, 91, 10)
        }
        self.scenario, self.rng = scenario, np.random.default_rng(seed)

    def draw(self) -> tuple[Tensor, Tensor]:
        """One device's gains [P, Na] and delays [P] in samples. OpenNTN's own topologies put all in one direction."""
        degrees, bearing = self.rng.uniform(*ELEVATIONS_DEG), self.rng.uniform(0, 2 * math.pi)
        elevation, height = math.radians(degrees), self.scenario.altitude_km * 1e3
        reach, model = height / math.tan(elevation), self.models[10 * round(degrees / 10)]
        topology = {
            "ut_loc": [reach * math.cos(bearing), reach * math.sin(bearing), 1.5],
            "bs_loc": [0, 0, height],
            "ut_orientations": [bearing, elevation + math.pi, elevation + math.pi / 2],  # facing the satellite
            "bs_orientations": [0, math.pi / 2, 0],
            "ut_velocities": [0, 0, 0],
        }
        tensors = {key: torch.tensor([[value]], dtype=torch.float64) for key, value in topology.items()}
        model.set_topology(**tensors, in_state=torch.tensor([[False]]))
        gains, delays_s = model(1, 1 / self.scenario.sample_s)
        gains = gains[0, 0, :, 0, 0, :, 0]
        gains = (gains[self.array.ant_ind_pol1] + 1j * gains[self.array.ant_ind_pol2]).T
        power = gains.abs().square().mean(1)
        real = power > 0  # the others are padding, with delays that mean nothing
        return gains[real] / power.sum().sqrt(), delays_s[0, 0, 0, real] / self.scenario.sample_s


def burst(simulator: Simulator, suburb: Suburb, index: int) -> tuple[Tensor, Tensor]:
    """The samples [time, Na], and the symbols [U, M] with -1 for silence."""
    scenario, sent = simulator.scenario, simulator.transmission(index)
    clean = torch.zeros(scenario.burst_samples, scenario.antennas, dtype=torch.complex64)
    for device in sent.active.nonzero().flatten():
        gains, delays = suburb.draw()
        bulk = sent.delay_samples[:, :1] * (1 - delays.max() / scenario.prefix)  # the last path stays in the prefix
        alone = sent._replace(
            active=torch.arange(scenario.devices) == device,
            gain=torch.ones(scenario.devices, len(delays)),
            delay_samples=bulk + delays,
            doppler_hz=sent.doppler_hz[:, :1].expand(-1, len(delays)),
        )
        clean += path_waveforms(scenario, simulator.codes, alone)[0].T @ gains.to(clean.dtype)
    noise = simulator.sample_noise(scenario, noise_variance(scenario, useful_parts(scenario, clean)), index)
    return clean + noise, torch.where(sent.active[:, None], sent.symbols, -1)


def capture(scenario: Scenario, bursts: int, seed: int) -> dict[str, np.ndarray]:
    require_count("bursts", bursts)
    require_count("seed", seed, 0)
    if not is_exact(scenario) or scenario.spot or scenario.antenna_phase_deg or scenario.power_spread_db:
        raise InputError(
            "OpenNTN gives the whole channel: remove the spot, the power spread and the impairments from the scenario"
        )
    shape = (bursts, scenario.burst_samples, scenario.antennas)
    require_size("samples", shape)
    simulator, suburb = Simulator(replace(scenario, physical=True), seed), Suburb(scenario, seed)
    samples, symbols = np.empty(shape, np.complex64), np.empty((bursts, scenario.devices, scenario.delay_bins), int)
    for index in trange(bursts, unit="burst", delay=2, leave=False):
        samples[index], symbols[index] = (part.numpy() for part in burst(simulator, suburb, index))
    codes, alphabet = simulator.codes.numpy(), np.array(scenario.levels)
    return {"samples": samples, "codes": codes, "alphabet": alphabet, "true_symbols": symbols}


def main(arguments: list[str]) -> None:
    parser = new_parser("openntn", __doc__.splitlines()[0])
    parser.prog = "scripts/openntn.py"
    parser.add_argument("--out", type=str, required=True, help="The output: a .npz or .mat file.")
    parser.add_argument("--bursts", type=int, default=8, help="The number of bursts.")
    parser.add_argument(
        "--seed", type=int, default=0, help="The random seed of the codebook, the bursts and the channels."
    )
    parser.add_class_arguments(Scenario, "scenario")
    args = parse(parser, arguments)
    scenario = Scenario(**args.scenario.as_dict())
    arrays = capture(scenario, args.bursts, args.seed)
    write_capture(Path(args.out), arrays, scenario)
    print(f"Wrote {(arrays['true_symbols'][..., 0] >= 0).sum()} packets in {args.bursts} bursts to {args.out}")


if __name__ == "__main__":
    try:
        main(sys.argv)
    except InputError as error:
        sys.exit(f"error: {error}")
