"""Run NUTS for the named cases, or for every case whose reference is missing or stale."""

import argparse

from tests.references import kept
from tests.references.cases import CASES

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    names = parser.parse_args().names
    for name in names or CASES:
        fit = CASES[name].fit()
        if why := "asked for" if names else kept.fault(name, fit):
            print(f"{name}: {why}", flush=True)
            kept.save(name, fit)
