"""Build four families, and measure their speed, their bounds and their fits.

With `--reuse`, families that an earlier run built are opened instead.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from time import perf_counter

import numpy as np

import vpinn_lightning as vp
from experiments.common import OUT, print_table, scientific
from experiments.families import peer_pymor
from experiments.families.comparing import compare, members
from experiments.families.references import REFERENCES, Values

PROBLEMS = Path(__file__).parent / "problems"
NOISE = 0.005


def as_columns(some: list[Values]) -> dict[str, list[float]]:
    return {name: [values[name] for values in some] for name in some[0]}


def seconds_of(call: Callable, *arguments: object, **options: object) -> float:
    started = perf_counter()
    call(*arguments, **options)
    return perf_counter() - started


def speeds(families: dict[str, vp.Family], peers: dict) -> Iterator[list[object]]:
    for name, family in families.items():
        result, peer, timed = family.result, peers.get(name), members(family, 200, 0)
        bounds = family.sweep(as_columns(members(family, 1000, 1)))["bound_relative"]
        times = [  # in turns, so that both meet the same machine
            [seconds_of(family, **values), seconds_of(peer.member, values) if peer else 0]
            for values in timed
        ]
        ours, theirs = 1e3 * np.median(times, axis=0)
        is_quick = result["evaluation"] == "separated"
        sweep = (
            seconds_of(family.sweep, as_columns(members(family, 10_000, 2))) if is_quick else None
        )
        work = ", ".join(
            f"{count} by {kind}" for kind, count in result["work"]["solutions"].items()
        )
        met = f"{np.mean(bounds <= result['tolerance']):.1%}"
        yield [f"`{name}`", round(result["seconds"]), work, met, bounds.max(), ours, sweep]
        if peer:
            yield [
                "pyMOR",
                round(peer.seconds),
                f"{peer.size} by finite elements",
                "",
                "",
                theirs,
                "",
            ]


def accuracies(families: dict[str, vp.Family], peers: dict, count: int) -> Iterator[list[object]]:
    def spans(bounds: np.ndarray, errors: np.ndarray) -> list[str]:
        both = [" to ".join(scientific(x, 1) for x in (v.min(), v.max())) for v in (bounds, errors)]
        return [*both, f"{(bounds / errors).min():.3g} to {(bounds / errors).max():.3g}"]

    for name, family in families.items():
        found = compare(family, name, count, peers.get(name))
        violations = int(found["violations"].sum())
        yield [f"`{name}`", count, *spans(found["bounds"], found["errors"]), violations]
        if name in peers:
            bounds, errors = found["peer"]
            yield ["pyMOR", len(bounds), *spans(bounds, errors), int((bounds < errors).sum())]


def fits(family: vp.Family, draws: int) -> Iterator[list[object]]:
    """Fit the thermal block to noisy values of scikit-fem's solution, with k4 known."""
    random, reference = np.random.default_rng(0), REFERENCES["thermal_block"](family)
    truth = {"k1": 0.3, "k2": 0.9, "k3": 0.5, "k4": 0.2}
    points = random.uniform(0.05, 0.95, (30, 2))
    exact = reference.basis.probes(points.T) @ reference.solve(truth)
    for label, std in (("given", NOISE * exact), ("estimated", None)):
        covered, seconds = [], []
        for _ in range(draws):
            measured, started = exact * (1 + NOISE * random.normal(size=30)), perf_counter()
            found = vp.fit(family, points, measured, std, fixed={"k4": truth["k4"]})["parameters"]
            seconds.append(perf_counter() - started)
            covered.append(
                [abs(own["value"] - truth[k]) <= 2 * own["std"] for k, own in found.items()]
            )
        yield [label, max(seconds), *(f"{share:.1%}" for share in np.mean(covered, axis=0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(REFERENCES))
    parser.add_argument("--members", type=int, default=500)
    parser.add_argument("--reuse", action="store_true")
    args, families = parser.parse_args(), {}
    for name in args.names:
        folder = OUT / "families" / name
        families[name] = (
            vp.load(folder)
            if args.reuse
            else vp.family(PROBLEMS / f"{name}.yaml", folder, overwrite=True)
        )
    peers = {
        name: peer_pymor.Reduced(name, families[name].result["tolerance"])
        for name in args.names
        if name in peer_pymor.NAMES
    }
    columns = ["family", "build (s)", "solutions", "fresh members that meet it", "worst bound"]
    print_table([*columns, "a member (ms)", "10,000 (s)"], speeds(families, peers))
    columns = ["family", "members", "relative bound", "true relative error", "bound / error"]
    print_table([*columns, "violations"], accuracies(families, peers, args.members))
    if "thermal_block" in families:
        with warnings.catch_warnings(action="ignore", category=vp.VpinnWarning):
            columns = ["noise", "slowest fit (s)", "k1 covered", "k2", "k3"]
            print_table(columns, fits(families["thermal_block"], 2 * args.members // 5))


if __name__ == "__main__":
    main()
