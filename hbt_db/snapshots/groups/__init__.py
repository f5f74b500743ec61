"""The simulations' own friends-of-friends catalogues."""
