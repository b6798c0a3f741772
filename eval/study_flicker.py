"""Measure flicker on a pan across each scene (Fig. 10)."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("flicker", __doc__, ["interpolation", "unrolled"]))
