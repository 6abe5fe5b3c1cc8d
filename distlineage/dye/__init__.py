"""How often cells divide and die, from the dilution of a dye."""
