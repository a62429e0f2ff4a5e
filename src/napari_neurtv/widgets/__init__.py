"""What a user sees in napari: the docks, the samples and the file actions. No numerics."""
