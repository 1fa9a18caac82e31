"""Programs that build parts of the manual."""
