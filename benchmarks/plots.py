"""A figure for each suite that has one."""

import itertools

import matplotlib.pyplot as plt


def grouped(rows, key):
    return {
        name: [row for row in rows if row[key] == name]
        for name in dict.fromkeys(row[key] for row in rows)
    }


def real(rows):
    """One bar for each problem: our speed-up over torch."""
    cases = grouped(rows, "case")
    seconds = {(row["case"], row["solver"]): row["seconds"] for row in rows}
    gains = {case: seconds[case, "torch"] / seconds[case, "hpscd_torch"] for case in cases}
    figure, axes = plt.subplots(figsize=(9, 4.6), layout="constrained")
    labels = []
    for place, case in enumerate(sorted(gains, key=gains.get, reverse=True)):
        gain = gains[case]
        axes.bar_label(axes.barh(place, gain, color="C0"), [f"{gain:.2g} times"], padding=4)
        m, n, k = cases[case][0]["shape"]
        labels.append(f"{case}\n{m:,} x {n:,}" + f", {k} targets" * (k > 1))
    axes.axvline(1, color="C3", label="torch.linalg.lstsq, with its fastest suitable driver")
    axes.set_yticks(range(len(labels)), labels, fontsize=8.5)
    axes.invert_yaxis()
    axes.set(title="Speed-up over torch on real data, 2 CPU cores", xlabel="times as fast")
    axes.margins(x=0.15)
    axes.legend(loc="lower right", frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def peers(rows):
    cases = grouped(rows, "case")
    figure, (speed, memory) = plt.subplots(
        1, 2, figsize=(11, 5.5), sharey=True, layout="constrained", width_ratios=(3, 2)
    )
    markers = itertools.cycle("oDs^vph<")
    for (name, own), marker in zip(grouped(rows, "solver").items(), markers):
        color = None
        for row in own:
            others = cases[row["case"]]
            base = next((r for r in others if r["solver"] == "torch gels"), others[0])
            place = list(cases).index(row["case"])
            accurate = row["error"] <= max(5 * base["error"], 2.4e-6)
            style = {
                "marker": marker,
                "linestyle": "",
                "markersize": 9 if name == "hpscd_torch" else 6,
            }
            style["zorder"] = 3 if name == "hpscd_torch" else 2
            (line,) = speed.plot(
                base["seconds"] / row["seconds"],
                place,
                color=color,
                fillstyle="full" if accurate else "none",
                label=None if color else name,
                **style,
            )
            color = line.get_color()
            if row["memory"] is not None:
                memory.plot(max(0.1, 100 * row["memory"]), place, color=color, **style)
    speed.set_yticks(range(len(cases)), cases)
    speed.invert_yaxis()
    speed.set(xscale="log", xlabel="speed-up over torch's gels (hollow: over 5 times its error)")
    memory.set(xscale="log", xlabel="extra memory, % of X (shown from 0.1)")
    for axes in (speed, memory):
        axes.grid(alpha=0.3)
        axes.xaxis.set_major_formatter("{x:g}")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def random_calls(rows):
    """Each call's speed-up, against the time that torch takes for it."""
    figure, axes = plt.subplots(figsize=(9, 4.6), layout="constrained")
    for (kind, own), marker in zip(grouped(rows, "group").items(), "os^D"):
        theirs = [row["seconds"] * row["speed-up"] for row in own]
        axes.loglog(theirs, [row["speed-up"] for row in own], marker, ms=4, alpha=0.7, label=kind)
    axes.axhline(1, color="black", linewidth=1)
    axes.set(title="Calls drawn at random", xlabel="torch's seconds", ylabel="times as fast")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def tradeoff(rows):
    figure, pair = plt.subplots(1, 2, figsize=(10, 4.2), sharey=True, layout="constrained")
    titles = {"easy": "Independent columns", "hard": "Condition number 1,000"}
    for axes, (problem, own) in zip(pair, grouped(rows, "problem").items()):
        for name, points in grouped(own, "solver").items():
            axes.loglog(
                [p["seconds"] for p in points], [p["error"] for p in points], "o-", label=name
            )
        axes.set(title=titles[problem], xlabel="seconds")
        axes.grid(alpha=0.3)
    pair[0].set_ylabel("relative error")
    figure.legend(
        *pair[0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False
    )
    return figure


def warm_start(rows):
    figure, pair = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    for axes, (task, own) in zip(pair, grouped(rows, "task").items()):
        for row in own:
            seconds, mean, low, high = row["curve"]
            (line,) = axes.plot(seconds, mean, label=row["start"], marker="o", markevery=[0])
            axes.fill_between(seconds, low, high, color=line.get_color(), alpha=0.08)
        axes.set(title=task, xlabel="seconds, initialisation included", yscale="log")
        axes.set_ylabel("held-out loss (mean and range over seeds)")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(lambda y, _: f"{y:g}" * (f"{y:e}"[0] in "2346"))
        axes.grid(alpha=0.3)
    figure.legend(
        *pair[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure
