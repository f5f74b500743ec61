"""Rows as objects: the SQLAlchemy classes that hbt_db.orm makes public, and their sessions."""
