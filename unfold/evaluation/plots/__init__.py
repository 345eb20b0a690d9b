"""Pictures of bursts, sweeps and recordings."""
