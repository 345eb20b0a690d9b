"""The keys of a scenario that change nothing, because of its other keys."""

from unfold.link.scenario import Scenario

DETAILS = {
    "impulses_per_second": "impulse_db",
    "fm_width_hz": "fm_db",
    "chirp_period_s": "chirp_db",
    "amplifier": "backoff_db",
}


def idle_keys(scenario: Scenario) -> dict[str, str]:
    """Each with the reason."""
    idle = {key: f"it needs scenario.{switch}" for key, switch in DETAILS.items() if getattr(scenario, switch) is None}
    if scenario.fixed_noise_variance is not None:
        idle["snr_db"] = f"scenario.{'cn0_dbhz' if scenario.ebn0_db is None else 'ebn0_db'} replaces it"
    if scenario.channel:
        idle |= dict.fromkeys(("delay_spread_s", "max_delay_samples", "profile"), "scenario.channel gives the delays")
    if scenario.spot:
        idle |= dict.fromkeys(("max_doppler_hz", "max_delay_samples"), "in a spot, the orbit determines it")
        idle["physical"] = "a spot's paths are always physical"
    else:
        idle |= dict.fromkeys(("spot_radius_km", "altitude_km"), "it needs scenario.elevation_deg")
    if not (scenario.spot or scenario.dilation or scenario.clock_ppm):
        idle["carrier_hz"] = "it needs scenario.elevation_deg, scenario.dilation or scenario.clock_ppm"
    return idle
