"""What lineages say without a fit, and what a fitted model's simulations say beside them."""
