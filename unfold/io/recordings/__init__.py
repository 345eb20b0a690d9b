"""Recordings: streams of samples from files and pipes, and the packets found in them."""
