"""The network half of PPP-RTK: known stations in, corrections out."""
