"""One module for each way that trackers write lineages. Each ends in tidy `Rows`."""
