"""What a receiver assumes of the signal: an operator, a search and an EM step."""
