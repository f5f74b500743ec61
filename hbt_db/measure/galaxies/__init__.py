"""What is measured of the baryons that a subhalo binds."""
