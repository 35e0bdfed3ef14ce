"""Section 7 of Brugnano, Frasca Caccia and Iavernaro: its eleven figures and its table."""

import sys
import warnings

import jax

from hbvm_jax import AccuracyWarning

from . import boundaries, periodic, solitons, table, work_precision

jax.config.update("jax_enable_x64", True)
# The paper studies the errors of methods of low order.
warnings.simplefilter("ignore", AccuracyWarning)

parts = solitons, periodic, boundaries, table, work_precision
checks = [check for part in parts for check in part.reproduce()]
print(f"\n{'':52}{'published':>12}{'measured':>14}")
for check in checks:
    verdict = "" if check.met else "  MISSED"
    print(f"{check.what:52}{check.published:>12}{check.measured:>14}{verdict}")
sys.exit(not all(check.met for check in checks))
