"""What a minimum is worth: intervals, held-out scores and the verdict."""
