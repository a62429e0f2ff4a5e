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
    - id: napari-neurtv.sample.calcium_movie
      title: Open a synthetic calcium movie
      python_name: napari_neurtv.widgets.samples:calcium_movie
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
    - id: napari-neurtv.open_files
      title: Open files
      python_name: napari_neurtv.widgets.files.opening:open_files
    - id: napari-neurtv.open_folder
      title: Open folder
      python_name: napari_neurtv.widgets.files.opening:open_folder
    - id: napari-neurtv.read
      title: Read cubes, clouds and spots
      python_name: napari_neurtv.widgets.files.contributions:get_reader
    - id: napari-neurtv.write_ome_tiff
      title: Save as OME-TIFF
      python_name: napari_neurtv.widgets.files.contributions:write_ome_tiff
    - id: napari-neurtv.write_tiff
      title: Save as TIFF
      python_name: napari_neurtv.widgets.files.contributions:write_tiff
    - id: napari-neurtv.write_png
      title: Save as PNG
      python_name: napari_neurtv.widgets.files.contributions:write_png
    - id: napari-neurtv.write_npy
      title: Save as NumPy array
      python_name: napari_neurtv.widgets.files.contributions:write_npy
    - id: napari-neurtv.write_zarr
      title: Save as Zarr
      python_name: napari_neurtv.widgets.files.contributions:write_zarr
    - id: napari-neurtv.write_envi
      title: Save as ENVI
      python_name: napari_neurtv.widgets.files.contributions:write_envi
    - id: napari-neurtv.write_mat
      title: Save as MATLAB
      python_name: napari_neurtv.widgets.files.contributions:write_mat
    - id: napari-neurtv.write_hdf5
      title: Save as HDF5
      python_name: napari_neurtv.widgets.files.contributions:write_hdf5
    - id: napari-neurtv.write_mrc
      title: Save as MRC
      python_name: napari_neurtv.widgets.files.contributions:write_mrc
    - id: napari-neurtv.write_channels_ome_tiff
      title: Save as OME-TIFF with channels
      python_name: napari_neurtv.widgets.files.contributions:write_channels_ome_tiff
    - id: napari-neurtv.write_channels_tiff
      title: Save as TIFF with channels
      python_name: napari_neurtv.widgets.files.contributions:write_channels_tiff
    - id: napari-neurtv.write_channels_zarr
      title: Save as OME-Zarr with channels
      python_name: napari_neurtv.widgets.files.contributions:write_channels_zarr
    - id: napari-neurtv.write_parquet
      title: Save as Parquet
      python_name: napari_neurtv.widgets.files.contributions:write_parquet
    - id: napari-neurtv.write_table
      title: Save as table
      python_name: napari_neurtv.widgets.files.contributions:write_table
    - id: napari-neurtv.write_ply
      title: Save as PLY
      python_name: napari_neurtv.widgets.files.contributions:write_ply
    - id: napari-neurtv.write_h5ad
      title: Save as AnnData
      python_name: napari_neurtv.widgets.files.contributions:write_h5ad
  # napari asks which reader to use for a shared pattern, so the other formats go through Open.
  readers:
    - command: napari-neurtv.read
      filename_patterns: [
        "*.mat", "*.h5ad", "*.ply", "*.tsv", "*.parquet", "*.bil", "*.bip", "*.bsq", "*.mrc",
        "*.czi", "*.nd2", "*.lif",
      ]
      accepts_directories: false
  # Compound extensions leave plain .tif, .png and .csv to napari's own writers.
  writers:
    - command: napari-neurtv.write_ome_tiff
      display_name: OME-TIFF
      layer_types: [image]
      filename_extensions: [.ome.tif, .ome.tiff]
    - command: napari-neurtv.write_tiff
      display_name: TIFF
      layer_types: [image]
      filename_extensions: [.neurtv.tif, .neurtv.tiff]
    - command: napari-neurtv.write_png
      display_name: PNG
      layer_types: [image]
      filename_extensions: [.neurtv.png]
    - command: napari-neurtv.write_npy
      display_name: NumPy array
      layer_types: [image]
      filename_extensions: [.npy]
    - command: napari-neurtv.write_zarr
      display_name: Zarr
      layer_types: [image]
      filename_extensions: [.ome.zarr, .zarr]
    - command: napari-neurtv.write_envi
      display_name: ENVI
      layer_types: [image]
      filename_extensions: [.hdr]
    - command: napari-neurtv.write_mat
      display_name: MATLAB
      layer_types: [image]
      filename_extensions: [.mat]
    - command: napari-neurtv.write_table
      display_name: table
      layer_types: [points]
      filename_extensions: [.neurtv.csv, .tsv]
    - command: napari-neurtv.write_hdf5
      display_name: HDF5
      layer_types: [image]
      filename_extensions: [.neurtv.h5]
    - command: napari-neurtv.write_mrc
      display_name: MRC
      layer_types: [image]
      filename_extensions: [.mrc]
    - command: napari-neurtv.write_channels_ome_tiff
      display_name: OME-TIFF with channels
      layer_types: ["image{2,64}"]
      filename_extensions: [.ome.tif, .ome.tiff]
    - command: napari-neurtv.write_channels_tiff
      display_name: TIFF with channels
      layer_types: ["image{2,64}"]
      filename_extensions: [.neurtv.tif, .neurtv.tiff]
    - command: napari-neurtv.write_channels_zarr
      display_name: OME-Zarr with channels
      layer_types: ["image{2,64}"]
      filename_extensions: [.ome.zarr]
    - command: napari-neurtv.write_parquet
      display_name: Parquet
      layer_types: [points]
      filename_extensions: [.parquet]
    - command: napari-neurtv.write_ply
      display_name: PLY
      layer_types: [points]
      filename_extensions: [.ply]
    - command: napari-neurtv.write_h5ad
      display_name: AnnData
      layer_types: [points]
      filename_extensions: [.h5ad]
  widgets:
    - command: napari-neurtv.restore
      display_name: Restore
    - command: napari-neurtv.direction_field
      display_name: Direction field
  menus:
    napari/file/io_utilities:
      - command: napari-neurtv.open_files
      - command: napari-neurtv.open_folder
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
    - key: calcium-movie
      display_name: Calcium movie (synthetic)
      command: napari-neurtv.sample.calcium_movie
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
