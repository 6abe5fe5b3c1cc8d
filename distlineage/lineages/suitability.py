"""Whether lineages have the channels and inputs that a model needs."""

from distlineage.errors import InputError, listed
from distlineage.lineages.lineages import Lineages


def check_channels(lineages: Lineages, wanted: int, model: str) -> None:
    if len(lineages.channels) != wanted:
        channels = listed(lineages.channels) or "none"
        raise InputError(
            f"Model {model!r} reads {wanted} value column(s), but the data have {channels}. Name "
            'them in the run file, as in [data] columns = { value = "fluo1" }.'
        )
    if not lineages.observed.any():
        raise InputError("Every value in the data is missing. Check the choice of value column.")


def check_inputs(lineages: Lineages, wanted: int, model: str) -> None:
    if (inputs := lineages.inputs.value.shape[1]) != wanted:
        remedy = 'Name their table in the run file, as in [data] input = "input.csv".'
        raise InputError(
            f"Model {model!r} takes {wanted} known input(s), but the data have {inputs}. "
            + (remedy if wanted else "Remove `input` from [data].")
        )
