"""The five tasks: numpy in, numpy out. Internal; the public names are in `napari_neurtv`."""
