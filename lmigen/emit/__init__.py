"""Records in, {file name: text} out: one module per target. Nothing here writes to disk."""
