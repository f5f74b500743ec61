"""Orbits between snapshots, the infalls and passages along them, and the cores of orphans."""
