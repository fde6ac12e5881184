"""The position message, and the file formats that are made from it."""
