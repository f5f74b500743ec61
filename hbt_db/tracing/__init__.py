"""Read, step and write a whole run."""
