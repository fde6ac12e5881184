"""Work on whole recordings: the calibration of bounds, and the batch adjustment of zenith delays."""
