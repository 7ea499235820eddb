"""The commands: thin layers over ``runs``."""

import os
import sys

if "torch" not in sys.modules:
    # Idle threads would spin, and take the processors from every other job. The libraries read
    # these as they load, which is why importing the package itself loads none of them.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
