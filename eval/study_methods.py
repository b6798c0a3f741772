"""The same as `study.py methods`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["methods", *sys.argv[1:]]))
