"""Measuring directions: the structure tensor of a fitted image, and its statistics by region."""
