"""The bootstrap filter of the `particles` package on one branch. It runs in its own environment.

python particles_filter.py READINGS.txt PARTICLES MEAN SD RATE NOISE INTERVAL
"""

import json
import sys
import time

import numpy as np
import particles
from particles import distributions, state_space_models

count, mean, sd, rate, noise, interval = map(float, sys.argv[2:])
left = np.exp(-rate * interval)


class Level(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(mean, sd)

    def PX(self, t, xp):
        return distributions.Normal(mean + left * (xp - mean), sd * np.sqrt(1 - left**2))

    def PY(self, t, xp, x):
        return distributions.Normal(x, noise)


model = state_space_models.Bootstrap(ssm=Level(), data=np.loadtxt(sys.argv[1]))
for _ in range(2):  # the first run compiles the resampler
    started, run = time.perf_counter(), particles.SMC(fk=model, N=int(count), collect="off")
    run.run()
print(json.dumps({"seconds": time.perf_counter() - started, "estimate": run.logLt}))
