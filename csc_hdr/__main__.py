import sys

from csc_hdr.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
