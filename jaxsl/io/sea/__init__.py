"""Records of ships and buoys."""
