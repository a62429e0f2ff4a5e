"""`python -m napari_neurtv` is the `napari-neurtv` command."""

import sys

from napari_neurtv.cli import main

if __name__ == "__main__":
    sys.exit(main())
