"""Convolutional sparse coding of log radiance, on any bank of grey filters."""
