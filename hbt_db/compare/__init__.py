"""Other finders: reading their output, converting it, and matching it with ours."""
