"""Which entities an integral runs over, in which batches, and where their results go. None of it needs the points."""
