"""The same as `study.py training_sets`."""

import sys

from study import main

if __name__ == "__main__":
    sys.exit(main(["training_sets", *sys.argv[1:]]))
