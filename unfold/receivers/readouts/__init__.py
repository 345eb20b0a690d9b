"""From the last layer's estimate to who sent, their symbols and their channels."""
