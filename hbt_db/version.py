"""The release, which each catalogue records with the commands that wrote to it."""

__version__ = "0.3.0"
