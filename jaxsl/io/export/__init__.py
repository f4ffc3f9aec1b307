"""Pointwise functions as C or Fortran: traced, walked into scalar statements, and printed."""
