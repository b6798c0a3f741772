"""What the estimates work from: blocks of a capture, and ways to judge them."""
