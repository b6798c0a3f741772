"""What each pixel's exposure really was: the mask's pattern, levels and place, and motion."""
