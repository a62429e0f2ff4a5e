"""Compiled CPU forms of the hot loops. `core` has each one's torch form, for GPUs and for tests."""
