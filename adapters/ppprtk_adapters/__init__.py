"""Everything that touches the world: formats, streams, publishing, the service and the command line."""

import ppprtk  # noqa: F401  (limits BLAS threads before anything loads numpy)
