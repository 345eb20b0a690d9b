"""Captures: bursts in array files, with their codes and labels."""
