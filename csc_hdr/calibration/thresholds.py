"""The limits that several steps of self-calibration share."""

DISTINCT_EXPOSURES = 1.25  # the least ratio of two levels that count as different exposures
CLEAR = 5.0  # standard errors, from which an estimate is not put down to chance
VISIBLE = 0.01  # a relative error of a sample's gain, from which it shows in the picture
LEAST_SAMPLES = 300  # from which a regression is believed
