"""When each cell was born and ended, from columns of births, of ends or of lifetimes."""

import re
import shlex
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from distlineage.errors import InputError, listed
from distlineage.lineages.fates import CENSORED, DIED, DIVIDED
from distlineage.readers import headers, roles
from distlineage.readers.options import ReadOptions
from distlineage.tables.delimited import plain_name
from distlineage.tables.sheet import LIKE_NUMBER, Sheet

# Where a cell has several ends, the first of these kinds holds.
ENDS = {"death": DIED, "division": DIVIDED, "end": None, "loss": CENSORED}
SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
UNSTATED = "time"  # the unit of a header that speaks of time, and not of frames


@dataclass
class Lives:
    """Arrays have a value per row, in the unit of the data's times, or nan."""

    roles: dict[str, list[str]] = field(default_factory=dict)
    birth: np.ndarray | None = None
    end: np.ndarray | None = None
    lifetime: np.ndarray | None = None
    fates: dict[str, np.ndarray] = field(default_factory=dict)  # which a filled end implies

    @property
    def headers(self) -> list[str]:
        return [name for names in self.roles.values() for name in names]


def _kind(header: str) -> str:
    """How the lives ended whose ends or lifetimes it holds, as far as its header says."""
    moment = re.sub("^age|age$", "time", plain_name(header))
    return next((kind for kind in ENDS if headers.suggests(kind, moment)), "end")


def _is_usual(header: str) -> bool:
    return plain_name(header) in ("end", "endtime") or headers.rank("birth", header) < 2


def _numbers(sheet: Sheet, header: str) -> np.ndarray | None:
    try:
        return sheet.numbers(header)
    except InputError:
        return None


def _holds_times(sheet: Sheet, header: str) -> bool:
    """A header such as `death` may as well stand over yes and no.

    A few words among numbers are faults to name, and no reason to pass the column over.
    """
    sample = sheet.spread(roles.LOOKED_AT)
    if (numbers := _numbers(sample, header)) is None:
        with suppress(InputError):
            words = sample.labels(header).dictionary.drop_null().to_pylist()
            return 2 * sum(bool(LIKE_NUMBER.fullmatch(word)) for word in words) > len(words) > 3
        return False
    is_bare = not re.search(r"time|frame|^t", plain_name(header))
    is_mark = is_bare and np.isin(numbers[~np.isnan(numbers)], (0, 1)).all()
    return headers.suggests("birth", header) or not is_mark


def life_headers(sheet: Sheet, options: ReadOptions) -> dict[str, list[str]]:
    """The candidates for `birth`, `end` and `lifetime`, the likeliest first."""
    found = {}
    for role, kinds in {"birth": ["birth"], "end": [*ENDS], "lifetime": ["lifetime"]}.items():
        named = options.named(role)
        if role == "end" and (named or options.named("lifetime")):
            kinds = ["death", "loss"]  # these are never passed over, or deaths would be
        elif named is not None:
            kinds = []
        others = [
            name
            for name in roles.unclaimed(sheet.names, options)
            if any(headers.suggests(kind, name) for kind in kinds)
            and (_is_usual(name) or _holds_times(sheet, name))
        ]
        if names := [*(named or ()), *sorted(others, key=lambda name: not _is_usual(name))]:
            found[role] = names
    return found


def _unit(header: str) -> str:
    last = re.findall(r"[a-z]+", header.casefold())[1:][-1:]
    stated = headers.unit_of(header) or headers.unit_of(f"time {''.join(last)}")
    return stated or UNSTATED * ("time" in plain_name(header))


def _clash(one: str, other: str) -> bool:
    """Whether one header counts frames and the other tells the time."""
    units = {_unit(one), _unit(other)}
    return "frames" in units and bool(units - {"frames", ""})


def _keep_one_clock(birth: np.ndarray, end: np.ndarray) -> bool:
    """Whether cells are born as others end, as they would not be in different units."""
    later = birth[birth > np.nanmin(birth, initial=np.inf)]
    return len(later) > 0 and (np.isin(later, end) | np.isin(later - 1, end)).mean() > 0.9


def of_cells(sheet: Sheet, found: dict[str, list[str]], options: ReadOptions) -> Lives:
    """For a table with a row for each cell."""
    births, ends, lifetimes = (found.get(role, []) for role in ("birth", "end", "lifetime"))
    if not (births or lifetimes or options.named("end")) and set(map(_kind, ends)) != {"end"}:
        flag = shlex.quote(f"lifetime={ends[0]}"), shlex.quote(f"end={ends[0]}")
        raise InputError(
            f"{sheet.source} has no births, so {ends[0]!r} may count from each cell's birth or "
            f"from the start of the movie. Say --column {flag[0]} for the first, or "
            f"--column {flag[1]} for the second, and the same for any other column of ends."
        )
    if births and ends and not options.named("lifetime"):  # then it may not be needed
        lifetimes = [name for name in lifetimes if _numbers(sheet, name) is not None]
    lengths = ends + lifetimes
    birth = min(births, key=lambda name: all(_clash(name, o) for o in lengths), default=None)
    clock, lives = birth or lengths[0], Lives({"birth": [birth] if birth else []})
    times = {name: sheet.numbers(name) for name in [*lives.headers, *lengths]}
    apart = {
        name
        for name in lengths
        if _clash(clock, name) and not (birth and _keep_one_clock(times[birth], times[name]))
    }
    if apart and not options.frame_interval:
        kept = [name for name in ends if name not in apart]
        lifetimes = [name for name in lifetimes if name not in apart]
        if not (lifetimes or (kept and set(map(_kind, ends)) <= {*map(_kind, kept), "end"})):
            raise InputError(
                f"{sheet.source}: of {clock!r} and {min(apart)!r}, one is a time and the other "
                "counts frames, so their units differ. Set `data.frame_interval` to the time "
                "between frames, in the unit of the times."
            )
        ends = kept if set(map(_kind, ends)) <= {*map(_kind, kept), "end"} else []
    if birth and lifetimes and {"end", "division"} & set(map(_kind, ends)):
        if not roles.parent_headers(sheet, options) and not options.named("end"):
            _check_agreement(sheet, times, birth, ends[0], lifetimes[0])
        lifetimes = []
    mixed = bool(apart & {*ends, *lifetimes})
    for name in times:
        unit = _unit(name)
        if unit in SECONDS and _unit(clock) in SECONDS:
            times[name] = times[name] * (SECONDS[unit] / SECONDS[_unit(clock)])
        elif unit == "frames" or not (unit in SECONDS or mixed):
            times[name] = times[name] * (options.frame_interval or 1)
    lives.birth = times[birth] if birth else None
    if lifetimes:
        # Unasked, a second one is taken only if it is for another kind of end.
        own = options.named("lifetime") or [n for n in lifetimes[1:] if _kind(n) != "end"]
        names = list(dict.fromkeys([lifetimes[0], *own]))
        lives.lifetime = _first_filled(sheet, lives, "lifetime", names, times, options)
    if ends:
        lives.end = _first_filled(sheet, lives, "end", ends, times, options)
    _check_no_end_is_left_out(sheet, lives, options)
    return lives


def _check_no_end_is_left_out(sheet: Sheet, lives: Lives, options: ReadOptions) -> None:
    """A column with times just where the others have none holds ends too."""
    unended = np.all([np.isnan(t) for t in (lives.end, lives.lifetime) if t is not None], axis=0)
    role = "end" if "end" in lives.roles else "lifetime"
    if unended.all() or not unended.any() or options.named(role):
        return
    for name in sorted(set(roles.unclaimed(sheet.names, options)) - set(lives.headers)):
        if (times := _numbers(sheet, name)) is None:
            continue
        times = _without_placeholders(times, None)
        filled = ~np.isnan(times)
        if len(np.unique(times[filled])) > 1 and not (filled & ~unended).any():
            flags = (shlex.quote(f"{role}={header}") for header in (*lives.roles[role], name))
            raise InputError(
                f"{sheet.source}: {name!r} has numbers just where {listed(lives.roles[role])} has "
                f"none, so it may hold ends too. If so, say --column {' --column '.join(flags)}, "
                "and head it `death_time` if those cells died. If not, give the other flags alone."
            )


def _check_agreement(
    sheet: Sheet, times: dict[str, np.ndarray], birth: str, end: str, lifetime: str
) -> None:
    """Columns such as `birth` and `division` may as well hold sizes, and no links would show it."""
    both = np.stack([times[end] - times[birth], times[lifetime]])
    both = both[:, np.isfinite(both).all(axis=0)]
    if both.shape[1] > 3 and np.ptp(both, axis=1).all() and np.corrcoef(both)[0, 1] < 0.95:
        raise InputError(
            f"{sheet.source}: {end!r} less {birth!r} is not {lifetime!r}. If the first two are "
            "times, say --column end=HEADER. If they are sizes, name them with --column "
            "birth_value=HEADER and --column end_value=HEADER."
        )


def _first_filled(
    sheet: Sheet,
    lives: Lives,
    role: str,
    names: list[str],
    times: dict[str, np.ndarray],
    options: ReadOptions,
) -> np.ndarray:
    """One time per row, from as many columns as there are ways to end."""
    named, born = options.named(role) or [], lives.birth if role == "end" else None
    filled = {
        name: times[name] if _kind(name) == "end" else _without_placeholders(times[name], born)
        for name in names
    }
    leading = [name for name in names if name in named or _is_usual(name)]
    by_kind = {
        _kind(name): name for name in reversed(names if len(named) > 1 or not leading else [])
    }
    if {"death", "division"} <= set(by_kind):
        both = np.abs(filled[by_kind["death"]] - filled[by_kind["division"]]) > 0
        if both.any():
            raise InputError(
                f"{sheet.place(int(both.argmax()))}: the cell has two ends, in "
                f"{listed([by_kind['division'], by_kind['death']])}. Empty one of them, or name "
                f"the column that goes first with --column {role}=HEADER."
            )
    end, lives.roles[role] = np.full(len(sheet), np.nan), []
    for name in sorted(names, key=lambda n: (n not in leading, list(ENDS).index(_kind(n)))):
        has_time, fate = ~np.isnan(filled[name]), ENDS[_kind(name)]
        if (has_time & np.isnan(end)).any() or not lives.roles[role]:
            lives.roles[role].append(name)
        end = np.where(np.isnan(end), filled[name], end)
        # Beside the end itself, a column such as `division` may as well count generations.
        has_time &= (
            ~(filled[name] < born) if fate == DIED and born is not None else filled[name] == end
        )
        # A column of divisions with no blank has the cells that outlived the movie in it too.
        if fate == DIED or (fate is not None and np.isnan(filled[name]).any()):
            lives.fates[name] = np.where(has_time, fate, np.nan)
    return end


def _without_placeholders(times: np.ndarray, birth: np.ndarray | None) -> np.ndarray:
    """0 and -1 stand for an end that did not come."""
    born = 0 if birth is None else np.nan_to_num(birth)
    return np.where(np.isin(times, (0, -1)) & (times <= born), np.nan, times)


def of_readings(
    sheet: Sheet, found: dict[str, list[str]], clock: np.ndarray, options: ReadOptions
) -> Lives:
    """For a table with a row for each reading, whose times as written are `clock`."""
    first = {role: names[0] for role, names in found.items()}
    by_cell = {"birth", "end"} <= set(first) and any(
        (times := _numbers(sheet, first[role])) is not None and np.array_equal(clock, times, True)
        for role in ("birth", "end")
    )
    # Other spellings may count from elsewhere, and the readings say enough.
    lives = Lives(
        {
            role: [name]
            for role, name in first.items()
            if options.named(role) or _is_usual(name) or (by_cell and role != "lifetime")
        }
    )
    for role, (name,) in lives.roles.items():
        setattr(lives, role, sheet.numbers(name))
    for name in (name for name in found.get("end", ()) if _kind(name) == "death"):
        with suppress(InputError):
            died = np.isfinite(_without_placeholders(sheet.numbers(name), None))
            lives.fates[name] = np.where(died, DIED, np.nan)
    return lives


def in_unit_of(time: np.ndarray, sheet: Sheet, lives: Lives, options: ReadOptions) -> None:
    """Put lives on the readings' clock. They may be in frames where those are, or not."""
    interval = options.frame_interval or 1
    for role, (header,) in lives.roles.items():
        moments = getattr(lives, role)
        factor = 1 if headers.unit_of(header) not in ("", "frames") else interval
        if role == "birth":
            factor = _births_factor(sheet, header, moments, time, interval) or factor
        setattr(lives, role, moments * factor)


def _births_factor(
    sheet: Sheet, header: str, moments: np.ndarray, time: np.ndarray, interval: float
) -> float | None:
    step = max(len(moments) // 200_000, 1)
    later = (moments > np.nanmin(moments, initial=np.inf)) & np.isfinite(time)
    if later.sum() < 3:
        return None
    # Among the rows with one birth, the earliest time is that cell's first reading.
    births, which = np.unique(moments[later][::step], return_inverse=True)
    first, counts = np.full(len(births), np.inf), np.bincount(which)
    np.minimum.at(first, which, time[later][::step])
    start = np.nanmin(time)
    if np.median(first) == start:  # every cell has a row for every frame
        return None

    def miss(factor: float) -> float:
        """How far births are from first readings, as a share of the time since the start."""
        return float(np.median((births * factor - first) / np.maximum(first - start, 1e-300)))

    factor = min((interval, 1), key=lambda scale: abs(miss(scale)))
    ratio = float(np.median(births * factor / np.maximum(first, 1e-300)))
    if (
        len(births) > 2
        and step == 1
        and (ratio > 1.5 or (0 < ratio < 0.3 and np.median(counts) > 4 and miss(factor) < -0.6))
    ):
        raise InputError(
            f"{sheet.source}: the births in {header!r} are about {ratio:.2g} times the times of "
            "the cells' first readings, so their units differ. If the times are frames, set "
            "`data.frame_interval` to the time between frames, in the unit of the births."
        )
    return factor
