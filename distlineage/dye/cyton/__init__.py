"""`cyton`: families that wait, divide, stop and die by inherited timers (Cheon et al. 2021)."""
