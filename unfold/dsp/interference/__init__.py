"""The front end that suppresses interference: `front_end.suppress` for bursts, and `stream.FrontEnd` for recordings.

It tells packets from interference by their comb. With its long prefix, a packet is periodic within each symbol, so it
is loud at one offset from all M subcarriers, for a whole symbol. Interference is loud in few subcarriers, or at every
offset, or for less than half a symbol.
"""
