"""Friends-of-friends groups and spherical-overdensity masses."""
