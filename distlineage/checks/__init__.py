"""What lineages say without a fit, and how they compare with a fitted model's simulations."""
