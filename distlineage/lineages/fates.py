"""How a cell's life ended. A cell is censored if she was last seen alive and undivided."""

CENSORED, DIVIDED, DIED = range(3)
NAMES = ("censored", "divided", "died")
