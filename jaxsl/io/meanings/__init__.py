"""From a table to columns of known quantities, for towers, ships, buoys and sonics alike."""
