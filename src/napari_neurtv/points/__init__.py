"""The engine of `restore_points` and `restore_expression`."""
