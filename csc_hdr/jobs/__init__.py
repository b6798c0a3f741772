"""From files to files: all that `reconstruct_files` does."""
