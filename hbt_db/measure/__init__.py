"""The pass over the particles behind `measure`, and what runs in it."""
