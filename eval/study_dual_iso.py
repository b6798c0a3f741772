"""Compare the estimate of a simulated dual-ISO sensor with the true one."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("dual_iso", __doc__))
