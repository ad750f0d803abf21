"""A family's members beside their reference solutions."""

import numpy as np

import vpinn_lightning as vp
from experiments.families.references import REFERENCES, Values


def members(family: vp.Family, count: int, seed: int) -> list[Values]:
    """Return members that had no part in the building."""
    return list(map(family.ranges.by_name, family.ranges.random(count, [1000, seed])))


def compare(family: vp.Family, name: str, count: int, peer=None) -> dict[str, np.ndarray]:
    """Return what some members claim, beside what scikit-fem's reference solutions show."""
    reference = REFERENCES[name](family)
    points = reference.basis.doflocs.T
    cells, rows, of_peer = family.setting.locator(points), [], []
    for number, values in enumerate(members(family, count, 3)):
        exact, member = reference.solve(values), family(**values)
        u = member.field(points[:, None], cells).value[:, 0] - reference.level
        error, bound = reference.energy(values, u - exact), member.result["bound"]
        violations = int(not bound["lower"] <= error <= bound["upper"])
        for output, value in reference.outputs(values, exact).items():
            interval = member.result["outputs"][output]
            violations += not interval["lower"] <= value <= interval["upper"]
        rows.append([bound["relative"], error / bound["upper"], violations])
        if peer and number % 10 == 0:
            of_peer.append(peer.relative_errors(values, reference, exact))
    bounds, shares, violations = np.transpose(rows)
    found = {"bounds": bounds, "errors": bounds * shares, "violations": violations}
    return found | {"peer": np.transpose(of_peer)}
