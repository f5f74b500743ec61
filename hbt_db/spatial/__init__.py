"""What depends on where particles are: gravity, searches, friends-of-friends and phase space."""
