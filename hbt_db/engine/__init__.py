"""One HBT step: arrays in, arrays out. No files and no SQL."""
