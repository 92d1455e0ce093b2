import runpy
import sys

from .. import gpu

if not gpu.install():
    sys.exit("the simulated GPU needs CuPy and g++, and a machine with no NVIDIA driver")
gpu.simulated.defers = True
del sys.argv[0]
runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
