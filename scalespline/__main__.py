"""`python -m scalespline`."""

import sys

from scalespline._cli import main

if __name__ == "__main__":
    sys.exit(main())
