"""Puts simulated receivers into files and onto sockets."""
