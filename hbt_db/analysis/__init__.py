"""What needs particles or another finder: imports, cross-matches, sizes and profiles; and plots."""
