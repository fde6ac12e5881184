"""Five papers, reproduced with this engine: see docs/papers.md."""
