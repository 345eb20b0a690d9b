"""The model of a real path: any delay, a Doppler shift within the symbol, and a phase that bends."""
