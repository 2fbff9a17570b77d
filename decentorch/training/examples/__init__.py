"""Loading the training and test examples that the data flags name."""
