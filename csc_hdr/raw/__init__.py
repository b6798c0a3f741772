"""From a raw frame to a capture, and from radiance to a developed picture."""
