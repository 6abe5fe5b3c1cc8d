"""The simplest network: molecules that are made and that decay."""

import distlineage as dl

BIRTH_DEATH = {"reactions": ["-> P : k", "P -> : gamma"], "initial": {"P": 20}, "observe": "P"}


def network(**changes):
    return dl.built_in("reactions", **{**BIRTH_DEATH, **changes})
