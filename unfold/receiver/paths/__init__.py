"""Path refinement: layers that estimate each device's direction and paths rather than every entry of H."""
