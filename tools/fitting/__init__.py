"""Programs that fit the weights that the package ships."""
