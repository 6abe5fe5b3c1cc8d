"""One function per command. Each imports only what it uses."""

import dataclasses
import itertools
import json
import logging
import shlex
import statistics
from argparse import Namespace
from pathlib import Path
from typing import Any

import distlineage as dl
from distlineage.cli.arguments import refuse_existing
from distlineage.cli.peaks import peaks as peaks
from distlineage.files import write_text
from distlineage.settings import check_keys, overridden, parse_value

log = logging.getLogger(__name__)


def _runner(options: Namespace) -> Any:
    if options.ray:
        return dl.Ray(options.ray, options.workers, options.patience)
    return dl.Threads(options.workers)


def _overrides(options: Namespace) -> dict[str, Any]:
    return {key: parse_value(text) for key, text in options.set}


def _say_how_read(data: Any) -> None:
    from distlineage.lineages.notes import warn_of_reading

    warn_of_reading(data)


def _read_run(options: Namespace) -> "dl.Run":
    run = dl.read_run(options.run, _overrides(options))
    if run.data:
        _say_how_read(run.data)
    return run


def _columns(options: Namespace) -> dict[str, str | list[str]]:
    columns: dict[str, list[str]] = {}
    for role, header in options.column:
        columns.setdefault(role, []).append(header)
    return {role: headers[0] if len(headers) == 1 else headers for role, headers in columns.items()}


def _read_data(options: Namespace) -> Any:
    """Lineages, or else the data of another kind that the file proves to hold."""
    from distlineage.readers.options import READ_OPTIONS

    data_keys = {key.removeprefix("data."): value for key, value in _overrides(options).items()}
    settings = overridden({"columns": _columns(options)}, data_keys)
    check_keys(settings, READ_OPTIONS, "[data]")
    try:
        return dl.read_lineages(options.data, **settings)
    except dl.InputError:
        from distlineage.jobs.families import other_data

        is_plain = len(options.data) == 1 and set(settings) == {"columns"}
        if is_plain and (data := other_data(options.data[0], settings["columns"])):
            return data
        raise


def _fit(run: "dl.Run", out: Path, options: Namespace) -> "dl.Result":
    log.info("Preparing. The first use of a model compiles it, which takes up to half a minute.")
    runner, track = _runner(options), not options.no_tracking
    return dl.fit(
        run,
        out,
        runner=runner,
        progress=not options.quiet,
        track=track,
        resume=getattr(options, "resume", False),
    )


def init(options: Namespace) -> None:
    from distlineage.jobs.starter import starter

    refuse_existing(options.out)
    column_keys = {f"data.columns.{role}": header for role, header in _columns(options).items()}
    text = starter(options.model, options.data, {**column_keys, **_overrides(options)}, options.out)
    write_text(options.out, text)
    fit_line = shlex.join(["distlineage", "fit", str(options.out), "--out", "results"])
    print(f"Wrote {options.out}. Check it, then run: {fit_line}")


def priors(options: Namespace) -> None:
    print(dl.prior_predictive(_read_run(options), options.out))
    if options.out:
        print(f"Report: {options.out}/report.html")


def fit(options: Namespace) -> None:
    print(_fit(_read_run(options), options.out, options))
    print(f"Report: {options.out}/report.html")


def resume(options: Namespace) -> None:
    overrides, runner = _overrides(options), _runner(options)
    progress, track = not options.quiet, not options.no_tracking
    print(dl.resume(options.directory, overrides, runner=runner, progress=progress, track=track))
    print(f"Report: {options.directory}/report.html")


def demo(options: Namespace) -> None:
    from distlineage.cli.demonstration import demo_run, with_truth
    from distlineage.jobs.describing import describe_as

    names = (Path("demo" if number == 1 else f"demo-{number}") for number in itertools.count(1))
    out = options.out or next(name for name in names if not name.exists())
    run, truth = demo_run(_overrides(options))
    description = describe_as(run.data, None, [str(out / "data.arrow")])
    print(f"1. Simulated cells, described with no model\n\n{description}\n", flush=True)
    result = _fit(run, out, options)
    print(f"2. A fit of {result.summary['model']}, which simulated them, beside the truth\n")
    print(with_truth(result, truth))
    description.save(out / "description")
    print("\n3. Open these in a browser, for the figures, the checks and a paragraph of methods\n")
    print(f"Description: {out / 'description' / 'report.html'}")
    print(f"Report: {out / 'report.html'}")


def loglik(options: Namespace) -> None:
    from distlineage.settings import plain

    evaluation = dl.loglik(_read_run(options), options.repeats, runner=_runner(options))
    if options.json:
        print(json.dumps(plain(dataclasses.asdict(evaluation))))
        return
    finite = [value for value in evaluation.estimates if value > -float("inf")]
    line = f"log-likelihood {statistics.fmean(finite):.4f} ({evaluation.method}"
    if evaluation.particles:
        spread = (
            f", sd {statistics.stdev(finite):.3g} over {len(finite)}" if len(finite) > 1 else ""
        )
        line += f", {evaluation.particles:,} particles{spread}"
    print(f"{line}), {evaluation.seconds_per_estimate * 1000:.3g} ms each")
    if evaluation.reason:
        log.info("Likelihood: %s, since %s.", evaluation.method, evaluation.reason)


def simulate(options: Namespace) -> None:
    refuse_existing(options.out)
    if not options.states:
        _write(dl.simulate(_read_run(options)), options.out)
        return
    from distlineage.remote import written
    from distlineage.tables.writing import write_table

    refuse_existing(options.states)
    if (
        Path(options.states).suffix.lower() not in (".csv", ".parquet")
        or options.states == options.out
    ):
        raise dl.InputError(
            f"Cannot write the states to {options.states}. Name a .csv or .parquet file of its own."
        )
    data, states = dl.simulate(_read_run(options), states=True)
    _write(data, options.out)
    with written(options.states) as file:
        write_table(states, file)
    print(f"Wrote {len(states):,} rows of true states to {options.states}")


def annotate(options: Namespace) -> None:
    table = dl.annotate(options.directory, options.out)
    print(f"Wrote the states of {len(table):,} rows to {options.out}")


def convert(options: Namespace) -> None:
    refuse_existing(options.out)
    data = _read_data(options)
    _say_how_read(data)
    _write(data, options.out)


def _write(data: Any, out: Path) -> None:
    dl.write_data(data, out)
    print(f"Wrote {', '.join(f'{n:,} {what}' for what, n in data.counts().items())} to {out}")


def inspect(options: Namespace) -> None:
    from distlineage.checks.inspection import as_text, overview

    data = _read_data(options)
    report = overview(data) if isinstance(data, dl.Lineages) else data.overview()
    if options.plot:
        if not isinstance(data, dl.Lineages):
            raise dl.InputError(f"--plot draws trees, and {options.data[0]} has none. Remove it.")
        from distlineage.checks.tree_plots import save_data_figure

        save_data_figure(data, options.plot)
    print(json.dumps(report) if options.json else as_text(report))


def describe(options: Namespace) -> None:
    from distlineage.jobs.describing import describe_as

    _say_how_read(data := _read_data(options))
    flags = [("--column", f"{role}={header}") for role, header in options.column]
    flags += [("--set", f"data.{key.removeprefix('data.')}={text}") for key, text in options.set]
    description = describe_as(data, options.out, [*options.data, *itertools.chain(*flags)])
    print(json.dumps(description.summary) if options.json else description)
    if options.out and not options.json:
        print(f"\nReport: {options.out}/report.html")


def _print_table(rows: list[dict[str, Any]]) -> None:
    from distlineage.results.text import aligned, table_rows

    print(aligned(table_rows(rows)))


def sweep(options: Namespace) -> int:
    overrides, runner, track = _overrides(options), _runner(options), not options.no_tracking
    table = dl.sweep(options.sweep, options.out, overrides, runner=runner, track=track)
    _print_table(table.drop_columns("error").to_pylist())
    print(f"Table and plot: {options.out}/comparison.csv, .parquet and .png")
    print(f"Report: {options.out}/report.html")
    return int("failed" in table["status"].to_pylist())


def compare(options: Namespace) -> None:
    from distlineage.results.comparison import conclusions, doubts, shown

    rows = dl.compare(*options.directories, out=options.out).to_pylist()
    for doubt in doubts(rows):
        log.warning("%s", doubt)
    if options.json:
        print(json.dumps(rows))
        return
    _print_table(shown(rows))
    print("", *conclusions(rows), sep="\n")
    if options.out:
        print(f"Report: {options.out}")


def predict(options: Namespace) -> None:
    table = dl.predict(options.directory, options.out, _overrides(options), draws=options.draws)
    print(f"Wrote {len(table):,} rows to {options.out}, and {options.out.with_suffix('.png')}")


def models(options: Namespace) -> None:
    from distlineage.jobs.explaining import model_list, model_page

    keys = {key.removeprefix("model."): value for key, value in _overrides(options).items()}
    print(model_page(options.name, keys) if options.name else model_list())


def calibrate(options: Namespace) -> int:
    run, runner = _read_run(options), _runner(options)
    calibration = dl.calibrate(
        run, options.replicates, options.out, runner=runner, progress=not options.quiet
    )
    print(f"{calibration}\nRank plots: {options.out}/ranks.png")
    return int(not calibration.passed)


def submit(options: Namespace) -> int:
    from distlineage.cli import submitting
    from distlineage.cli.parser import build_parser

    arguments = [options.job, *options.arguments]
    job_options = build_parser().parse_args(arguments)
    overrides = _overrides(job_options)
    return submitting.submit(options.address, arguments, job_options, overrides, options.include)
