"""`train`: the nine steps of train-model.perl, which run the stages into Moses' file layout."""
