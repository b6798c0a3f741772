"""Compare with Nayar and Mitsunaga, Hajisharif et al. and patches (Fig. 9)."""

import sys

from csc_hdr.cli.study import main

if __name__ == "__main__":
    sys.exit(main("methods", __doc__, ["interpolation", "paper", "admm", "unrolled"]))
