"""Tools for fast array work that know nothing of haloes: compiling, threads, sorting and ID look-up."""
