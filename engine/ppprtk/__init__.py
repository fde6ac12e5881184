"""The positioning engine: numerics only, with no files, sockets or clocks."""

import os

# The matrices are small: more BLAS threads only contend. This acts if numpy is not loaded yet.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
