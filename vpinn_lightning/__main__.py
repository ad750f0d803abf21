import sys

from vpinn_lightning.cli import main

sys.exit(main())
