"""A fit from end to end: it joins a likelihood to a sampler, and reports on the draws."""
