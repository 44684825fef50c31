"""python -m petsc_podrecycle, the same as the command `podrecycle`."""

import sys

from .cli import main

sys.exit(main())
