"""Signal processing that receivers share. Nothing here has weights."""
