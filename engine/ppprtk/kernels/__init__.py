"""How a function under `@kernel` becomes machine code, is kept on disk, and is called from Python."""
