"""Run the command line as `python -m cspl`."""

import sys

from cspl._cli import main

if __name__ == "__main__":
    sys.exit(main())
