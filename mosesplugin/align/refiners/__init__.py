"""Published methods that refine existing links."""
