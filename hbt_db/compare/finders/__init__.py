"""A reader for each finder, which `convert` and `import` share."""
