"""LAS and LAZ, handled as raw records: a library that parses and rebuilds them also alters them."""
