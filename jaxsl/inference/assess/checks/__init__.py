"""The tests whose findings make the verdict."""
