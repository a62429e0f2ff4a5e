"""Images, cubes, volumes and stacks, held as (slices, channels, *spatial)."""
