"""What earlier releases stored, as this release reads it. No other module knows an earlier format."""
