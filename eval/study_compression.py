"""The same as `study.py compression`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["compression", *sys.argv[1:]]))
