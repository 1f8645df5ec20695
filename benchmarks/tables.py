"""Markdown tables from the suites' records.

The command line calls `report` once the suites have run. `_TABLES` has a function for each suite,
which takes its records and yields one table or several. In comprehensions, `r` is one record.
"""

import collections
import statistics

from .suites import OURS

_NOTABLE_ERROR = 1e-6  # A larger error is shown beside the result.


def report(results):
    """One page, for a dict that has the "environment" and the "records" of each suite."""
    parts = []
    for name, result in results.items():
        setting = "; ".join(f"{key} {value}" for key, value in result["environment"].items())
        parts += [f"## {name}", setting, *_TABLES[name](result["records"])]
    return "\n\n".join(parts) + "\n"


def _table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _time(seconds):
    """Three digits, in milliseconds unless those would round to a thousand."""
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _error_note(error):
    return f" ({error:.0e})" if error > _NOTABLE_ERROR else ""


def _result(record):
    """The record's time, or why it has none."""
    if record["outcome"] == "ok":
        return _time(record["seconds"])
    if record["outcome"] == "skipped":
        return "not run"
    return record["outcome"] + _error_note(record.get("error", 0))


def _distinct(records, key):
    """The values that the records have for this key, in the order in which they first appear."""
    return list(dict.fromkeys(record[key] for record in records))


def _where(records, key, value):
    return [record for record in records if record[key] == value]


def _finished(records, kind=None):
    """The records whose outcome is "ok". In a suite with several kinds of case, those of one."""
    return [r for r in records if r["outcome"] == "ok" and r.get("kind") == kind]


def _beside(now, against):
    """A time, and how it compares with another commit's if there is one."""
    return _time(now) + (f" ({_time(against)}, {against / now:.1f}x)" if against else "")


def _with_other_commit(records):
    """Each finished record of this commit, with the other commit's that follows it, or `{}`."""
    for record, following in zip(records, [*records[1:], {}], strict=False):
        if record["version"] == "now" and record["outcome"] == "ok":
            yield record, following if following.get("version") == "against" else {}


def _races(records, key):
    """A table for each game, with a row for each solver and a column for each value of `key`."""
    for game in _distinct(records, "game"):
        races = _where(records, "game", game)
        ours = _where(races, "solver", OURS)
        rows = []
        for solver in _distinct(races, "solver"):
            by_size = _where(races, "solver", solver)
            missing = ["not run"] * (len(ours) - len(by_size))
            rows.append([solver, *map(_result, by_size), *missing, _last_overheads(by_size)])
        first_calls = [f"{r['first_call']:.1f} s" if "first_call" in r else "" for r in ours]
        memory = [f"{r['peak_mib']:,.0f} MiB" if "peak_mib" in r else "" for r in ours]
        rows.append(["Our first call", *first_calls, ""])
        rows.append(["Our peak memory", *memory, ""])
        sizes = [f"{size:,}" for size in _distinct(races, key)]
        yield _table([game.capitalize(), *sizes, "Compile, peak memory"], rows)


def _last_overheads(records):
    """The compile time and the peak memory of the last case whose process ran to its end."""
    for record in reversed(records):
        if "peak_mib" in record:
            return f"{record['compile']:.0f} s, {record['peak_mib']:,.0f} MiB"
    return ""


def _headline(records):
    rows = [
        [
            f"{r['count']:,}",
            *map(_time, (r["seconds"], r["clarabel"])),
            f"{r['clarabel'] / r['seconds']:.0f} times",
            _time(r["generation"]),
            *map(_time, (r["first_jit"], r["first_call"], r["plain"])),
        ]
        for r in _finished(records)
    ]
    yield _table(
        [
            "S",
            OURS,
            "Clarabel",
            "Faster by",
            "Constraint generation",
            "First call under `jit`",
            "First plain call",
            "Later plain calls",
        ],
        rows,
    )


def _first(records):
    """A row for each figure and a column for each game, and then the kernels and the peers."""
    labels = {
        "first": "First call",
        "edit": "Then with a number edited",
        "slowest": "The slowest of ten more",
        "verify": "Then `verify`",
        "count_changed": "Then with a new S",
    }
    for kind, name in (("jit", "jit"), ("vmap", "jit(vmap)"), ("jit_grad", "jit(grad)")):
        labels |= {kind: f"First `{name}`", f"{kind}_kernels": "Kernels", f"{kind}_warm": "Warm"}
    values = {(r["game"], r["version"], key): r[key] for r in records for key in labels if key in r}
    games = _distinct(records, "game")

    def cell(game, key):
        now = values.get((game, "now", key))
        against = values.get((game, "against", key))
        if now is None:
            return ""
        if key.endswith("kernels"):
            return f"{now:,}" + (f" ({against:,})" if against else "")
        return _beside(now, against)

    rows = [[label, *(cell(game, key) for game in games)] for key, label in labels.items()]
    yield _table(["", *games], rows)

    by_game = {
        r["game"]: r["jit_kernels_by_part"]
        for r in _where(records, "version", "now")
        if "jit_kernels_by_part" in r
    }
    parts = sorted({part for counts in by_game.values() for part in counts})
    rows = [[f"`{part}`", *(counts.get(part, 0) for counts in by_game.values())] for part in parts]
    yield _table(["Kernels under `jit`, from", *by_game], rows)

    peers = [r for r in records if r["version"] not in ("now", "against")]
    rows = [[r["version"], _result(r | {"seconds": r.get("first")})] for r in peers]
    yield _table(["Peer", "First answer"], rows)


def _iterations(records):
    rows = []
    for record, other in _with_other_commit(records):
        time = _beside(record["seconds"], other.get("seconds"))
        gaps = [abs(a - b) for a, b in zip(record["x"], other.get("x", []), strict=False)]
        difference = f"{max(gaps):.0e}" if gaps else ""
        rows.append([record["game"], record["rho"], record["subgame"], time, difference])
    yield _table(["Game", "rho", "Subgame solver", "An iteration", "Iterates differ by"], rows)


def _release(records):
    rows = [
        [
            r["game"],
            f"{r['count']:,}",
            _beside(r["seconds"], other.get("seconds")),
            _time(r["second_call"]),
        ]
        for r, other in _with_other_commit(records)
    ]
    yield _table(["Game", "S", "Warm, under `jit`", "Second plain call"], rows)


def _cutest(records):
    problems = [problem for record in _finished(records) for problem in record["problems"]]
    counts = [
        sum(problem[key] for problem in problems) for key in ("ours", "slsqp", "false", "fallback")
    ]
    missed = [f"{p['name']} ({p['status']})" for p in problems if p["slsqp"] and not p["ours"]]
    head = ["Problems", OURS, "SLSQP", "False `SOLVED`", "Used the fallback", "Only SLSQP"]
    yield _table(head, [[len(problems), *counts, ", ".join(missed) or "none"]])


def _maros(records):
    all_problems = [problem for record in _finished(records) for problem in record["problems"]]
    rows = []
    for spread in _distinct(all_problems, "spread"):
        problems = _where(all_problems, "spread", spread)
        solved = sum(problem["solved"] for problem in problems)
        false = sum(problem["false"] for problem in problems)
        steps = statistics.median(problem["steps"] for problem in problems)
        rows.append([spread, len(problems), solved, false, steps])
    yield _table(["Units vary by", "Problems", "Solved", "False verdicts", "Median steps"], rows)


def _passes(records):
    rows = [
        [
            r["game"],
            f"{r['count']:,}",
            _time(r["pass"]),
            _time(r["seconds"]),
            f"{r['seconds'] / r['pass']:.1f}",
            r["sweeps"],
        ]
        for r in _finished(records)
    ]
    yield _table(["Game", "S", "One pass", "Solve", "Solve in passes", "Sweeps of the data"], rows)


def _nonconvex(records):
    rows = [
        [r["game"], f"{r['count']:,}", r["solver"], _result(r), f"{r.get('compile', 0):.0f} s"]
        for r in records
    ]
    yield _table(["Game", "S", "Solver", "Time", "Compile"], rows)


def _by_method(records, heading, cell):
    """A row for each method, and a column for each case that they all ran."""
    names = _distinct(records, "solver")
    lines = [_where(records, "solver", name) for name in names]
    rows = [[name, *map(cell, line)] for name, line in zip(names, lines, strict=True)]
    return _table(["Method", *map(heading, lines[0])], rows)


def _ablation(records):
    def cell(record):
        work = record.get("work")
        if work is None:
            return _result(record)
        iterations = work["working_iterations"] + work["full_iterations"]
        rounds = f"{work['rounds']} round{'s' * (work['rounds'] != 1)}"
        return f"{_result(record)}; {rounds}, {iterations:,} ADMM iterations"

    yield _by_method(records, lambda record: record["game"].capitalize(), cell)


def _economies(records):
    def cell(record):
        sweeps = f"; {record['work']['passes']} sweeps" if "work" in record else ""
        return _result(record) + sweeps

    def heading(record):
        return f"{record['game'].capitalize()}, S = {record['count']:,}, n = {record['variables']}"

    yield _by_method(records, heading, cell)


def _transforms(records):
    def comparison(label, record, seconds, against):
        case = f"{record['game']}, S = {record['count']:,}"
        return [label, case, _time(seconds), _time(against), f"{seconds / against:.2f}"]

    rows = [
        comparison("Value and gradient, against the solve", r, r["gradient"], r["solve"])
        for r in _finished(records, "gradient")
    ]
    rows += [
        comparison("Warm start, against cold", r, r["warm"], r["cold"])
        for r in _finished(records, "warm_start")
    ]
    yield _table(["Comparison", "Case", "Time", "Against", "Ratio"], rows)

    rows = [
        [
            r["game"],
            *(f"{seconds:.0f} s" for seconds in r["compile"]),
            *(f"{mib:.0f} MiB" for mib in r["temporary_mib"]),
        ]
        for r in _finished(records, "gradient")
    ]
    yield _table(["Under `jit`", "Compile", "With gradient", "Work memory", "With gradient"], rows)


def _batches(records):
    """A table for each kind of case."""

    def pair(values, form=_time):
        return " against ".join(map(form, values))

    head = ["Layer, against qpax", "Precision", "First step", "Later steps", "Gradient's error"]
    rows = [
        [
            f"{r['games']:,} games of {4 * r['players']} variables",
            r["precision"],
            *map(pair, (r["first"], r["warm"])),
            pair(r["error"], "{:.0e}".format),
        ]
        for r in _finished(records, "layer")
    ]
    yield _table(head, rows)

    rows = [
        [r["game"], r["precision"], f"{r['solved']} of {r['games']}", pair((r["batch"], r["loop"]))]
        for r in _finished(records, "against_loop")
    ]
    yield _table(["Game", "Precision", "Solved", "`vmap`, against a loop"], rows)

    rows = [
        [name, r["precision"], status, _time(seconds)]
        for r in _finished(records, "bad_lane")
        for name, (status, seconds) in r["rows"].items()
    ]
    yield _table(["First game", "Precision", "Its status", "The batch"], rows)

    rows = [
        [r["precision"], f"{r['solved']:,} of {r['runs'] * r['steps']:,}", _time(r["seconds"])]
        for r in _finished(records, "replanning")
    ]
    yield _table(["Replanning", "Solved", "A step"], rows)

    for record in _finished(records, "accelerator"):
        head = ["Lowered for CUDA", "Loops", "Deepest nesting", "LU", "Not square", "`eigh` or SVD"]
        yield _table(head, [[name, *counts] for name, counts in record["rows"].items()])


def _staged(records):
    """The table of every suite that times a game beside the peers of `peers.programmes`."""
    peers = list(dict.fromkeys(name for r in records for name in r.get("peers", {})))

    def peer(record, name):
        return optional(record["peers"].get(name)) + _error_note(record["errors"].get(name, 0))

    def optional(seconds):
        return "" if seconds is None else _time(seconds)

    rows = [
        [
            r["problem"] + (", ADMM alone" if r["hedging"] else ""),
            f"{r['count']:,}",
            _result(r),
            r["iterations"],
            f"{r['value']:.7g}",
            *map(optional, (r["first_call"], r.get("gradient"))),
            f"{r['peak_mib']:,.0f} MiB" if not r["peers"] else "",  # Peers would add to it.
            *(peer(r, name) for name in peers),
        ]
        for r in records
        if "value" in r
    ]
    head = ["Problem", "S", OURS, "Iterations", "Value", "First call", "With gradient", "Memory"]
    yield _table([*head, *peers], rows)


def _affine(records):
    rows = [
        [
            f"{r['count']:,}",
            r["variables"],
            _beside(r["seconds"], other.get("seconds")),
            f"{r['steps']:.0f}, {r['passes']:.0f}",
            *map(_time, (r["first_call"], r["daqp"], r["generation"])),
        ]
        for r, other in _with_other_commit(records)
    ]
    head = ["S", "Variables", OURS, "Newton steps, passes", "First call"]
    yield _table([*head, "DAQP", "DAQP, constraint generation"], rows)


def _grids(records):
    rows = [
        [
            r["name"],
            r["firms"],
            r["version"],
            r["size"],
            _result(r),
            r["steps"],
            _time(r["first_call"]),
            _time(r["peer"]),
            f"{r['seconds'] / r['peer']:.1f} times",
        ]
        for r in records
        if "peer" in r
    ]
    head = ["Case", "Firms", "Version", "Variables, rows", OURS, "Newton steps", "First call"]
    yield _table([*head, "Clarabel, constraint generation", "Slower by"], rows)


def _lanes(records):
    rows = [
        [
            r["horizon"],
            f"{r['solved']:,} of {r['games']:,}",
            _beside(r["seconds"], other.get("seconds")),
            *map(_time, (r["slowest_tenth"], r["first_call"])),
            *(f"{r[key]:.1f} times" if r[key] else "" for key in ("replan", "replan_meeting")),
            f"{r['verified']} of {r['checks']}",
        ]
        for r, other in _with_other_commit(records)
    ]
    head = ["Horizon", "Solved", "Median", "Slowest tenth, from", "First call", "Warm start gains"]
    yield _table([*head, "Where the cars meet", "Pass `verify`"], rows)


def _planted(records):
    """The totals over all shapes of planted game, in each precision."""
    rows = []
    for precision in _distinct(records, "precision"):
        cases = _where(_finished(records), "precision", precision)
        games = sum(r["games"] for r in cases)
        solved = sum(r["statuses"].get("SOLVED", 0) for r in cases)
        false = sum(r["false"] for r in cases)
        worst = max((r["worst"] for r in cases), default=0)
        rows.append([precision, f"{games:,}", f"{solved:,}", false, f"{worst:.0e}"])
    yield _table(["Precision", "Games", "Solved", "False `SOLVED`", "Worst residual"], rows)


def _campaign(records):
    """A row for each family and precision, and then the totals of each precision."""

    def row(name, precision, cases):
        outcomes = sum((collections.Counter(r["outcomes"]) for r in cases), collections.Counter())
        problems = outcomes.total()
        right = outcomes.pop("right", 0)
        others = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
        false = sum(r["false"] for r in cases)
        return [name, precision, f"{problems:,}", f"{right / problems:.1%}", false, others]

    finished = _finished(records)
    rows = [row(r["name"], r["precision"], [r]) for r in finished]
    for precision in _distinct(finished, "precision"):
        rows.append(row("All", precision, _where(finished, "precision", precision)))
    yield _table(["Family", "Precision", "Problems", "Right", "False", "Not right"], rows)


def _admm(records):
    rows = [
        [
            record["game"],
            record["method"],
            _time(record["first"]),
            _time(record["seconds"]),
            record["iterations"],
            _time(record["clarabel"]) if "clarabel" in record else "",
        ]
        for record in _finished(records)
    ]
    yield _table(["Game", "Method", "First call", "Warm", "Iterations", "Clarabel"], rows)


def _admm_campaign(records):
    keys = ("name", "problems", "by_default", "by_both", "false", "iterations")
    rows = [[record.get(key, 0) for key in keys] for record in _finished(records)]
    head = ["Family", "Problems", "Solved by the default", "Also by ADMM", "False", "Iterations"]
    yield _table(head, rows)


def _bounds(records):
    """A table for each record, with how often each of its bounds failed."""
    for record in _finished(records):
        rows = [
            [name, f"{r['failures']:.2%}", f"{r['bound']:.3g}", f"{r['risk']:.3g}"]
            for name, r in record["rows"].items()
        ]
        allowed = f"Failed ({record['beta']:.0%} allowed)"
        yield _table(["Bound", allowed, "Mean bound", "Mean true value"], rows)


def _averse(records):
    rows = [
        [r["tail"], r["weight"], r["statuses"].get("SOLVED", 0), r["seeds"], max(r["steps"])]
        for r in _finished(records)
    ]
    yield _table(["Tail", "Weight", "Solved", "Of", "Most Newton steps"], rows)


def _study(records):
    rows = [[r["way"], _result(r), _time(r.get("verify", 0)), r.get("solved")] for r in records]
    yield _table(["", "With compiling", "Of that in `verify`", "Solved"], rows)


def _lyapunov(records):
    rows = [[r["count"], r["binding"], f"{r['excess']:.0e}"] for r in _finished(records)]
    yield _table(["S", "Binding scenarios", "Largest excess in Theorem 1, over V(0)"], rows)


_TABLES = {
    "headline": _headline,
    "first": _first,
    "iterations": _iterations,
    "release": _release,
    "cutest": _cutest,
    "maros": _maros,
    "scenarios": lambda records: _races(records, "count"),
    "variables": lambda records: _races(records, "variables"),
    "passes": _passes,
    "affine": _affine,
    "nonconvex": _nonconvex,
    "ablation": _ablation,
    "economies": _economies,
    "transforms": _transforms,
    "batches": _batches,
    "recourse": _staged,
    "million": _staged,
    "kinks": _staged,
    "trees": _staged,
    "large": _staged,
    "planted_trees": _planted,
    "averse": _averse,
    "coverage": _bounds,
    "study": _study,
    "grids": _grids,
    "lanes": _lanes,
    "planted": _planted,
    "campaign": _campaign,
    "admm": _admm,
    "admm_campaign": _admm_campaign,
    "bounds": _bounds,
    "lyapunov": _lyapunov,
}
