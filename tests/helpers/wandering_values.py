"""Values of `wandering-level` near the mean of its posterior on the RpoS trees."""

P = {
    "median": 130,
    "trend": 0.0013,
    "root_sd": 0.85,
    "sd": 0.07,
    "rate": 0.0075,
    "slope_sd": 0.0037,
}
P |= {"slope_rate": 0.0075, "split": 0.088, "slope_split": 0.0003, "shift": 0.048, "noise": 4.08}
