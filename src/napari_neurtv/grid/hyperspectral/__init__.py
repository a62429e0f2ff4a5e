"""What only cubes need: their noise law, defects and signal subspace, and the band factor."""
