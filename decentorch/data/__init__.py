"""Data sets, their readers, and the ways to split them over nodes.

`loading.load_data` gives the trainer its examples, with what was guessed and a
`preprocessing.Preprocessing`. `unlabelled.read_unlabelled` reads new input under that.
"""
