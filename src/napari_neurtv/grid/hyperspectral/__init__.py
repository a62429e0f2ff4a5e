"""What only cubes need: the signal subspace, and the factor over the band axis."""
