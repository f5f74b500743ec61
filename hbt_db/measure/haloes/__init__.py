"""The structure of haloes: shapes, concentrations, profiles and sizes."""
