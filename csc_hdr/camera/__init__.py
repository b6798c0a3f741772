"""The forward model y = f(ΩPL), the capture that it makes, and ways to calibrate it."""
