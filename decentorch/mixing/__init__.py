"""How values move and mix between nodes: mixers, codecs, compressors, and learning π."""
