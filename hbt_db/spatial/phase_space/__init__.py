"""Satellites without a history, found as peaks of density in phase space."""
