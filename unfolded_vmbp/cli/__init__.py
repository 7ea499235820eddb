"""The commands: thin layers over ``runs``."""

import os
import sys

if "torch" not in sys.modules:
    # Idle threads would spin, and take the processors from every other job. The libraries read
    # these as they load, which is why importing the package itself loads none of them.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

from unfolded_vmbp.runs import folder, inherit, objects, precedence

for _module in (folder, inherit, objects, precedence):  # programs may import them from here
    sys.modules[_module.__name__.replace(".runs.", ".cli.")] = _module
