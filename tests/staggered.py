"""A staggered policy in states, with all that its usual specifications need."""

import numpy as np
import pandas as pd


def staggered(seed=0, units=120, years=6):
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * years), years)
    state = unit % 12
    start = np.array([2, 3, 4, 1000])[unit % 5 % 4]
    z, u, e, x = rng.standard_normal((4, len(unit)))
    data = pd.DataFrame({"unit": unit, "year": year, "state": state, "x": x, "z": z})
    data["treated"], data["post"] = 1 * (start < 1000), 1 * (year >= 3)
    data["rel"] = np.where(start < 1000, year - start, -1000)
    data["judge"] = 3 * state + rng.integers(3, size=len(unit))
    data["educ"] = rng.normal(size=units)[unit]
    data["d"] = z + u + np.sin(data.judge)
    effects = rng.normal(size=units)[unit] + np.sin(year) + 0.1 * state * np.cos(year)
    data["y"] = x + data.d + (data.rel >= 0) + effects + 0.5 * u + e
    data["censored"] = data.y.clip(-1) + 1
    data["w"] = rng.uniform(0.5, 3, units)[unit]
    return data
