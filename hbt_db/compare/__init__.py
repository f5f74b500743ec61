"""Other finders: reading their output, and matching it with ours."""
