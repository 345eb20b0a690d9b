"""Files: captures, recordings, configs, checkpoints and exported models."""
