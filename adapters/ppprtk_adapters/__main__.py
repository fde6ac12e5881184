"""`python -m ppprtk_adapters` is the `ppprtk` command."""

import sys

from ppprtk_adapters.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
