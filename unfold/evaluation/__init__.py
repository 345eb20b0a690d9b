"""Metrics, sweeps and plots."""
