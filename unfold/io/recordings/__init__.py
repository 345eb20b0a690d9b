"""Recordings: streams of samples from files and pipes."""
