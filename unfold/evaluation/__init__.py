"""Metrics, confidence intervals and sweeps."""
