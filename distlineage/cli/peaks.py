"""The `peaks` command and its flags. It imports nothing heavy until it runs."""

import argparse
from pathlib import Path

import distlineage as dl
from distlineage.cli.arguments import pair, refuse_existing


def _gate(text: str) -> tuple[str, tuple[float, float]]:
    name, span = pair(text)
    try:
        low, high = span.split(":")
        return name, (float(low or "-inf"), float(high or "inf"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} needs the form NAME=LOW:HIGH") from None


def _scale(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def add_arguments(peaks: argparse.ArgumentParser) -> None:
    peaks.add_argument(
        "samples", type=Path, metavar="SAMPLES.csv", help="a list of wells, or one file of events"
    )
    peaks.add_argument("--channel", required=True, metavar="NAME", help="the dye's")
    peaks.add_argument("--out", type=Path, required=True, metavar="COUNTS.csv")
    peaks.add_argument("--control", type=Path, metavar="FILE", help="an undivided sample")
    peaks.add_argument(
        "--gate",
        action="append",
        default=[],
        type=_gate,
        metavar="NAME=LOW:HIGH",
        help="keep events in this range; may be repeated",
    )
    peaks.add_argument(
        "--generations", type=int, default=8, metavar="N", help="the last one; default: 8"
    )
    peaks.add_argument(
        "--no-compensation", action="store_true", help="ignore the file's spillover matrix"
    )
    peaks.add_argument(
        "--scale",
        type=_scale,
        default="auto",
        help="how the dye is stored: linear, log10, ln, log2, asinh, or the channel numbers in a "
        "decade; default: told from the peaks",
    )


def peaks(options: argparse.Namespace) -> None:
    refuse_existing(options.out)
    gates: dict[str, tuple[float, float]] = {}
    for name, (low, high) in options.gate:  # two gates on one channel both hold
        least, most = gates.get(name, (low, high))
        gates[name] = max(low, least), min(high, most)
    peak_fit = dl.peaks(
        options.samples,
        options.channel,
        control=options.control,
        gates=gates,
        compensate=not options.no_compensation,
        generations=options.generations,
        scale=options.scale,
    )
    peak_fit.save(options.out)
    print(
        f"{peak_fit}\n\nCounts: {options.out}. Check the fit in {options.out.with_suffix('.png')}"
    )
