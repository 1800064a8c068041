"""`pslib check-devices`: an accelerator's results and times, beside the CPU's.

Each side of each check runs in a process of its own, and this one never starts JAX's devices. The
package suits its tiles and precision to JAX's default back end, so beside a GPU only a process with
`JAX_PLATFORMS=cpu` computes what a CPU alone would. A new process also makes each first call a true
one, and whatever ends it, such as a lack of memory, ends no other check.
"""

import argparse
import math
import sys
from pathlib import Path

from pslib_jax._errors import DataError
from pslib_jax.cli import output
from pslib_jax.cli.check_devices import processes, report
from pslib_jax.cli.check_devices.plan import CHECKS, FULL, QUICK, Failure, Measured, Outcome

PURPOSE = "check a GPU's results against the CPU's, and time both"
USAGE = "[--quick] [--only CHECK ...] [--timeout SECONDS] [--out DIR]"
EXAMPLE = "--quick > devices.md"
REPORT = "devices.md"
_ONLY_CPU = {"JAX_PLATFORMS": "cpu", "JAX_PLATFORM_NAME": "cpu"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--quick", action="store_true", help="use small studies, for a first try")
    add(
        "--only",
        nargs="+",
        choices=list(CHECKS),
        metavar="CHECK",
        help=f"run only these, of: {', '.join(CHECKS)}",
    )
    add(
        "--timeout",
        type=float,
        default=1800,
        metavar="SECONDS",
        help="fail a check if either side takes longer (default: 1800)",
    )
    add("--out", type=Path, metavar="DIR", help=f"also write the report to {REPORT} here")


def run(args: argparse.Namespace) -> None:
    if not 0 < args.timeout < math.inf:
        raise DataError(f"--timeout must be a number of seconds above 0; got {args.timeout:g}.")
    output.prepare_folder(args.out, [REPORT], [])
    size, outcomes = QUICK if args.quick else FULL, []
    settings: dict[str, str] = {}

    machine = processes.find_devices(settings, args.timeout)
    if not isinstance(machine, Failure) and not machine.accelerated:
        _say(report.NO_ACCELERATOR)
        if len(machine.kinds) == 1:
            settings = {"JAX_NUM_CPU_DEVICES": "2"}
            machine = machine._replace(kinds=machine.kinds * 2)

    if not isinstance(machine, Failure):
        references: dict[str, Measured | Failure] = {}  # two checks may share one
        for name, check in CHECKS.items():
            if name not in (args.only or CHECKS) or len(machine.kinds) < check.least_devices:
                continue
            if check.work not in references:
                _say(f"{name}: running on the CPU")
                references[check.work] = processes.measure(
                    check.work, size, 0, _ONLY_CPU, args.timeout
                )
            count = len(machine.kinds) if check.uses_all else 1
            _say(f"{name}: running on {machine.label(count)}")
            tested = processes.measure(check.work, size, count, settings, args.timeout)
            outcomes.append(Outcome(name, count, references[check.work], tested))
        if not outcomes:
            raise DataError("fit-shared needs several devices, and JAX finds only one.")

    text = report.markdown(machine, size, outcomes)
    if args.out is not None:
        (args.out / REPORT).write_text(text, encoding="utf-8")
        output.announce(args.out / REPORT)
    print(text, end="")
    if isinstance(machine, Failure):
        raise DataError("JAX could not start its devices, so nothing was checked.")
    if failed := [outcome.name for outcome in outcomes if not outcome.passed]:
        raise DataError(f"These checks failed: {', '.join(failed)}.")


def _say(message: str) -> None:
    print(f"pslib: {message}", file=sys.stderr)
