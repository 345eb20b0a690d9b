"""The link: scenario, channel draws, modem and simulator."""
