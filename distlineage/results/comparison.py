"""Fits side by side: models ranked on one data set, and the members of a sweep."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
from scipy.special import chdtrc, softmax

from distlineage.errors import InputError
from distlineage.results import storage
from distlineage.results.result import Result, read_summary
from distlineage.tables.writing import write_table


def compare(*fits: Result | str | os.PathLike[str]) -> pa.Table:
    """Rank fits of the same data, given as results or their directories. The best comes first.

    Samplers are ranked by evidence, with the log Bayes factor against the best and its error.
    Others are ranked by AIC, with the likelihood-ratio test of each against the fit with the
    most parameters; that test holds only if it is a special case of that fit.
    """
    if len(fits) < 2:
        raise InputError("There is nothing to compare one fit with. Name two or more.")
    names = [f"fit {i + 1}" if isinstance(fit, Result) else str(fit) for i, fit in enumerate(fits)]
    summaries = [
        fit.summary if isinstance(fit, Result) else read_summary(Path(fit)) for fit in fits
    ]
    _check_comparable(names, summaries)
    rows = _by_evidence(summaries) if "log_evidence" in summaries[0] else _by_aic(summaries)
    described = [
        {"fit": name, "model": summary["model"], **row, "converged": summary["converged"]}
        for name, summary, row in zip(names, summaries, rows, strict=True)
    ]
    key = "log_evidence" if "log_evidence" in summaries[0] else "aic"
    return pa.Table.from_pylist(sorted(described, key=lambda row: row[key], reverse=key != "aic"))


def _check_comparable(names: list[str], summaries: list[dict[str, Any]]) -> None:
    first = summaries[0]
    for name, summary in zip(names, summaries, strict=True):
        if summary["data"]["sha256"] != first["data"]["sha256"]:
            problem = "were fitted to different data. Fit every model to the same readings"
        elif summary["method"] != first["method"]:
            problem = "were fitted by different methods, whose scores have different meanings"
        elif summary.get("scored") != first.get("scored"):
            problem = (
                f"score the data differently: {first.get('scored')}, against "
                f"{summary.get('scored')}. Make these agree"
            )
        elif (summary.get("log_evidence") or summary["log_likelihood"])["estimate"] is None:
            raise InputError(
                f"{name} has no score to compare, as its fit failed. See its warnings."
            )
        else:
            continue
        raise InputError(f"{names[0]} and {name} cannot be compared: they {problem}.")


def _by_evidence(summaries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    scores = [summary["log_evidence"] for summary in summaries]
    best = max(scores, key=lambda score: score["estimate"])
    return [
        {
            "log_evidence": score["estimate"],
            "sd": score["sd"],
            "log_bayes_factor": score["estimate"] - best["estimate"],
            "factor_sd": 0.0 if score is best else math.hypot(score["sd"] or 0, best["sd"] or 0),
            "probability": float(probability),
        }
        for score, probability in zip(scores, softmax([s["estimate"] for s in scores]), strict=True)
    ]


def _by_aic(summaries: list[dict[str, Any]]) -> list[dict[str, Any]]:
    richest, rows = max(summaries, key=lambda summary: summary["free_parameters"]), []
    for summary in summaries:
        fewer = richest["free_parameters"] - summary["free_parameters"]
        loss = richest["log_likelihood"]["estimate"] - summary["log_likelihood"]["estimate"]
        rows.append(
            {
                "log_likelihood": summary["log_likelihood"]["estimate"],
                "sd": summary["log_likelihood"]["sd"],
                "parameters": summary["free_parameters"],
                "aic": summary["aic"],
                "delta_aic": summary["aic"] - min(other["aic"] for other in summaries),
                "delta_bic": summary["bic"] - min(other["bic"] for other in summaries),
                "p_if_nested": float(chdtrc(fewer, max(2 * loss, 0))) if fewer else None,
            }
        )
    return rows


def sweep_row(
    name: str, varied: Mapping[str, Any], outcome: str | Mapping[str, Any]
) -> dict[str, Any]:
    """`outcome` is the member's summary, or its error."""
    row = {"member": name, **varied}
    if isinstance(outcome, str):
        return {**row, "status": "failed", "error": outcome}
    row |= {"status": "finished", "error": None, "converged": outcome["converged"]}
    row |= {"warnings": len(outcome["warnings"]), "seconds": outcome["seconds"]["fit"]}
    row |= {key: outcome[key] for key in ("aic", "bic") if key in outcome}
    scores = {key: outcome[key] for key in ("log_evidence", "log_likelihood") if key in outcome}
    for parameter, found in {**scores, **outcome["parameters"]}.items():
        row |= {
            f"{parameter}.{key}": found[key]
            for key in ("estimate", "sd", "lower", "upper")
            if key in found
        }
    return row


def write_sweep(
    rows: Sequence[Mapping[str, Any]], labels: Sequence[str], directory: Path
) -> pa.Table:
    from distlineage.figures import save_figure
    from distlineage.results.study_plots import sweep_figure

    keys = dict.fromkeys(key for row in rows for key in row)
    table = pa.table({key: _column([row.get(key) for row in rows]) for key in keys})
    write_table(table, directory / "comparison.csv")
    write_table(storage.versioned(table), directory / "comparison.parquet")
    save_figure(sweep_figure(table, labels), directory / "comparison.png")
    return table


def _column(values: list[Any]) -> pa.Array:
    """Settings of mixed kinds, such as 100 and "auto", and lists, become text."""
    kinds = {type(value) for value in values if value is not None}
    if kinds and (kinds <= {int, float} or kinds == {bool}):
        return pa.array(values)
    return pa.array(
        [v if v is None or isinstance(v, str) else json.dumps(v, default=str) for v in values],
        pa.string(),
    )
