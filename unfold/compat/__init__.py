"""What only earlier releases need: their import paths and names, and format version 1."""
