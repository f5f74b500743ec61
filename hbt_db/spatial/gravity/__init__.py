"""Tree and potential kernels. Nothing here knows of haloes."""
