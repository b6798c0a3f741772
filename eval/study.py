"""Run a study. `--help` lists them."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main())
