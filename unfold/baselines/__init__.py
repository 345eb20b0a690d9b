"""Receivers to compare against."""
