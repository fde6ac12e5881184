"""The files of `ppprtk study`: recordings in, results and plots out."""
