"""The choices of some settings. Parsers read them, so nothing here imports torch."""

VIDEOS = ("mp4", "mov")
FORMATS = ("exr", "hdr", "pfm", "tif", "npy", "dng", "jpg", *VIDEOS)
COLOUR_SPACES = ("srgb", "rec2020", "acescg", "camera")
RUNTIMES = ("torch", "openvino")
TRANSFERS = ("pq", "hlg", "sdr")
