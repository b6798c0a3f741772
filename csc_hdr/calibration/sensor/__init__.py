"""What holds for the whole sensor: its levels, noise, response, blur and mosaic."""
