"""How a random hidden state evolves and passes to daughters (Kuzmanovska et al. 2017)."""
