"""Images to train on: the known data sets, and folders of files."""
