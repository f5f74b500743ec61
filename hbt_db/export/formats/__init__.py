"""One module for each family of formats that other programs read."""
