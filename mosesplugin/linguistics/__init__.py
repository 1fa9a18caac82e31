"""Word forms, classes, tags, chunks and dictionaries."""
