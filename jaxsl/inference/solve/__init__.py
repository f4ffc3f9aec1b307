"""The minimum: each record's unknowns, the shared constants and the error sizes."""
