import argparse
import sys

from ..errors import XpexpError
from . import CHECKS, check_backend

parser = argparse.ArgumentParser("python -m xpexp.testing", description="Check a backend.")
parser.add_argument("backend", help="the name of its entry point")
try:
    check_backend(parser.parse_args().backend)
except (AssertionError, XpexpError) as error:
    sys.exit(str(error))
print(f"all {len(CHECKS)} checks pass")
