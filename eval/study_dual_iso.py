"""The same as `study.py dual_iso`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["dual_iso", *sys.argv[1:]]))
