"""One module per finder that can be imported. Each gives its catalogues in our units."""
