"""Convolutional sparse coding by ADMM, classical and trained. Nothing here touches a file."""
