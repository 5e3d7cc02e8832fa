"""The partial estimators, which draw on the excluded instruments alone."""
