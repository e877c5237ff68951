"""`python -m torchbidir`, which is also how `torchrun -m torchbidir` starts each process."""

import sys

from torchbidir.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
