"""`refined`: layers that estimate the direction and paths of each device, rather than every entry of H."""
