"""Plot rate against distortion, beside DWAA and JPEG on log radiance (§5)."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("compression", __doc__))
