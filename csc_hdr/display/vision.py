"""The model of contrast perception that the tone mapper optimises."""

import numpy as np

_VIEWING_DISTANCE = 0.5  # metres
_IMAGE_AREA = 1.0  # square degrees
_PEAK_SENSITIVITY = 250.0


def contrast_sensitivity(frequency: np.ndarray, luminance: np.ndarray | float) -> np.ndarray:
    """Evaluate Daly's (1993) foveal sensitivity, for cycles per degree and adapting cd/m²."""

    def at(cycles: np.ndarray) -> np.ndarray:
        gain = 0.801 * (1 + 0.7 / luminance) ** -0.2
        decay = 0.3 * (1 + 100 / luminance) ** 0.15 * 0.9 * cycles
        size = ((3.23 * (cycles**2 * _IMAGE_AREA) ** -0.3) ** 5 + 1) ** -0.2
        return size * gain * 0.9 * cycles * np.sqrt(np.exp(-2 * decay) + 0.06 * np.exp(-decay))

    accommodation = 0.856 * _VIEWING_DISTANCE**0.14
    return _PEAK_SENSITIVITY * np.minimum(at(frequency / accommodation), at(frequency))


def transducer(contrast: np.ndarray, sensitivity: np.ndarray) -> np.ndarray:
    """Evaluate Wilson's (1980) response to a log₁₀ contrast, in just noticeable differences."""
    visibility = sensitivity * (10 ** np.abs(contrast) - 1)
    return 3.291 * (np.cbrt(1 + visibility**3) - 1) / (0.2599 * (3.433 + visibility) ** 0.8)
