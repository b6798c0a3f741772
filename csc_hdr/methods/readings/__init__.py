"""Several readings of one scene: each is solved alone, aligned, and becomes a data term."""
