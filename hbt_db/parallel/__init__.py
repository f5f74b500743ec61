"""Where work runs, for `trace` and `measure` alike."""
