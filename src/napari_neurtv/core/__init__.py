"""Fields, regularizers and the solver loop. Torch only; internal."""
