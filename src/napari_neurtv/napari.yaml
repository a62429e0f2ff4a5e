name: napari-neurtv
display_name: NeurTV
categories: [Image Processing, Visualization]
contributions:
  commands:
    - id: napari-neurtv.restore
      title: Restore with NeurTV
      python_name: napari_neurtv.widgets.restore.dock:RestoreDock
    - id: napari-neurtv.direction_field
      title: Direction field
      python_name: napari_neurtv.widgets.directions.dock:DirectionDock
    - id: napari-neurtv.sample.noisy_photograph
      title: Open a noisy photograph
      python_name: napari_neurtv.widgets.samples:noisy_photograph
    - id: napari-neurtv.sample.noisy_micrograph
      title: Open a noisy micrograph
      python_name: napari_neurtv.widgets.samples:noisy_micrograph
    - id: napari-neurtv.sample.damaged_image
      title: Open a damaged image
      python_name: napari_neurtv.widgets.samples:damaged_image
    - id: napari-neurtv.sample.hyperspectral_cube
      title: Open a synthetic hyperspectral cube
      python_name: napari_neurtv.widgets.samples:hyperspectral_cube
    - id: napari-neurtv.sample.coloured_cloud
      title: Open a coloured point cloud
      python_name: napari_neurtv.widgets.samples:coloured_cloud
    - id: napari-neurtv.sample.spot_array
      title: Open a synthetic spot array
      python_name: napari_neurtv.widgets.samples:spot_array
  widgets:
    - command: napari-neurtv.restore
      display_name: Restore
    - command: napari-neurtv.direction_field
      display_name: Direction field
  menus:
    napari/layers/filter:
      - command: napari-neurtv.restore
    napari/layers/measure:
      - command: napari-neurtv.direction_field
  sample_data:
    - key: noisy-photograph
      display_name: Noisy photograph
      command: napari-neurtv.sample.noisy_photograph
    - key: noisy-micrograph
      display_name: Noisy micrograph
      command: napari-neurtv.sample.noisy_micrograph
    - key: damaged-image
      display_name: Damaged image
      command: napari-neurtv.sample.damaged_image
    - key: hyperspectral-cube
      display_name: Hyperspectral cube (synthetic)
      command: napari-neurtv.sample.hyperspectral_cube
    - key: coloured-cloud
      display_name: Coloured point cloud
      command: napari-neurtv.sample.coloured_cloud
    - key: spot-array
      display_name: Gene expression spots (synthetic)
      command: napari-neurtv.sample.spot_array
