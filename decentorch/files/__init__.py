"""Tolerant parsing of text files, shared by the readers of data and of graphs."""
