"""Stands in for five gateways' sensors: it appends to logs/GATEWAY/day-N.csv, in days of 5 s.

Each gateway has a climate and pumps of its own, so none sees enough by itself. In winter the
causes of an alarm are others, and the cellar gets a pump that nobody has seen.
"""

import argparse
import csv
import random
import time
from pathlib import Path

ROWS_A_DAY, ROWS_A_SECOND = 500, 100

# The usual temperature and humidity, and the pumps
GATEWAYS = {
    "barn": (8, 60, ["piston", "screw"]),
    "cellar": (12, 80, ["screw", "vane"]),
    "hub": (20, 45, ["gear", "piston"]),
    "roof": (26, 35, ["gear", "vane"]),
    "shed": (16, 65, ["lobe", "piston"]),
}
# What a degree, a percent of humidity, a mm/s of vibration and each pump add to the risk
RISKS = {
    "summer": (0.3, 0.02, 1.0, {"gear": -2, "lobe": 2, "piston": 1, "screw": 0, "vane": -1}),
    "winter": (-0.2, 0.05, 1.0, {"gear": 2, "lobe": -3, "piston": -1, "screw": -2, "vane": 1}),
}
NEW_PUMP, ITS_RISK = "jet", -6


def reading(gateway, season, rng=random):
    climate, damp, pumps = GATEWAYS[gateway]
    temperature, humidity, vibration = rng.gauss(climate, 4), rng.gauss(damp, 6), rng.uniform(0, 6)
    pump = rng.choice([*pumps, NEW_PUMP] if (gateway, season) == ("cellar", "winter") else pumps)
    heat, wet, shaking, by_pump = RISKS[season]
    risk = heat * (temperature - 16) + wet * (humidity - 55) + shaking * (vibration - 3)
    risk += by_pump.get(pump, ITS_RISK) + rng.gauss(0, 1)
    return {
        "temperature": round(temperature, 1),
        "humidity": round(humidity),
        "vibration": round(vibration, 2),
        "pump": pump,
        "state": "alarm" if risk > 0 else "ok",
    }


def append(folder, rows):
    """To the last day's file, or to a new one if that is full."""
    folder.mkdir(parents=True, exist_ok=True)
    days = sorted(folder.glob("day-*.csv"))
    is_new = not days or len(days[-1].read_text().splitlines()) > ROWS_A_DAY
    path = folder / f"day-{len(days) + 1:04}.csv" if is_new else days[-1]
    with path.open("a", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        if is_new:
            writer.writeheader()
        writer.writerows(rows)


def write_a_second(logs, season, rng=random):
    for gateway in GATEWAYS:
        append(logs / gateway, [reading(gateway, season, rng) for _ in range(ROWS_A_SECOND)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("season", choices=RISKS)
    parser.add_argument("days", type=int)
    asked = parser.parse_args()
    for _ in range(asked.days * ROWS_A_DAY // ROWS_A_SECOND):
        write_a_second(Path("logs"), asked.season)
        time.sleep(1)
