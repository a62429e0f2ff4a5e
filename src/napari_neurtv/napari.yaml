name: napari-neurtv
display_name: NeurTV
