"""Training of networks, on profiles or on fluxes."""
