"""One module for each format but LAS.

Each has `count(path)`, from the header alone, and `batches(path)`, which yields `Records`. One that can
hold any cloud has `save(records, path, suffix)`; one that is copied with small edits has `rewrite`.
"""
