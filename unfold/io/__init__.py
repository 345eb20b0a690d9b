"""Files: captures, results, configs, checkpoints and exported models."""
